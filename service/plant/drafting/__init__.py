"""`init`: a plant file from an export or an instrument list."""
