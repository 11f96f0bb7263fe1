"""Infrared surveys: reading a vendor's table, and setting it beside the verdicts of its day."""
