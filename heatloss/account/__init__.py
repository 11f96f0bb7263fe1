"""The heat account of the whole field, from hourly means: where the light went, events, and what heat is worth."""
