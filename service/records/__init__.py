"""People's records with the nights' results: the state of each tube, the work list and the outage plan."""
