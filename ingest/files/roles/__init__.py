"""What each column of a table is. `layout.find_layout` decides it, and nothing else does."""
