"""One posterior for each span: its baseline, its steps and what people have seen of it, weighed together."""
