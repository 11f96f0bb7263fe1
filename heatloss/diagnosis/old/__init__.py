"""Faults older than the data, or too slow to date: each span against an intact one."""
