"""From verdicts to what people read: the ranking, the state of the field and the evidence."""
