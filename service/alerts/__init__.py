"""When to alert, and the delivery of alerts."""
