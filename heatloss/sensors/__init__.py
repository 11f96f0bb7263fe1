"""The health of the sensors, from the nights: faults, exchanged tags, and corrections."""
