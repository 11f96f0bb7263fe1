"""Historians, which are asked for a period at a time: SQL and the PI Web API."""
