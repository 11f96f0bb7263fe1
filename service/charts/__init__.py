"""Charts: described once, laid out for the SVG of a page, or drawn by Matplotlib into a file."""
