"""Heat loss, verdicts and prices; the receiver and laboratory models."""
