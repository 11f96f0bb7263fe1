"""The model of a night: its terms, its noise, and what it says of each loop."""
