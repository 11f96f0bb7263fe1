"""A user's files, read for a plant."""
