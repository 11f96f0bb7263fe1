"""Infrared surveys: which tubes they show as failed, and how that compares with our verdicts."""
