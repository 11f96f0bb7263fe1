"""A fixed-lag Kalman smoother with a Bayesian change-point search: what has changed, and when."""
