"""Hydrogen, from the hot hours: those in which collectors are out of focus by day, and hot oil passes them unheated."""
