"""The pieces of a flow: its course in time, each loop's share, and the meters that scale them."""
