"""What the nights add up to, and what has changed."""
