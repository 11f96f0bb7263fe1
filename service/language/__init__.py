"""English and Spanish, through gettext. What is stored or given to programs is always English."""
