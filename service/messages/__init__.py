"""Words for people, and their translation."""
