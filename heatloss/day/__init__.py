"""The field by day: each collector's gain, from the flows and the sensor errors that the nights have measured."""
