"""The observation equation and its noise: what one night says about the state of each loop."""
