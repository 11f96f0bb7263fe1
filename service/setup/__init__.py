"""Set-up in the browser: uploads, a draft of the plant file, its form, and the import."""
