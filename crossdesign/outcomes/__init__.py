"""Models of an outcome, for planning."""
