"""Plant file, nightly job, results, alerts, API, pages and command line."""
