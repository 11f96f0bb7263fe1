"""What `serve` does by itself: its live sources and the nightly job."""
