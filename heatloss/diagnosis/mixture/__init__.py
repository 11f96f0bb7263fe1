"""An empirical-Bayes mixture: which spans held failed tubes from the start, or have gained loss slowly."""
