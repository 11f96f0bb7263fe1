"""From samples to measured nights and days, for `analyze` and `serve` alike."""
