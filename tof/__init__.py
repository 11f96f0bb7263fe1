"""Temperature traces in, transit time and mass flow out."""
