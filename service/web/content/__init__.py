"""What the pages show: charts, maps and rows, worked out for the templates."""
