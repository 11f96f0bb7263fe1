"""From many nights to the verdict of each span."""
