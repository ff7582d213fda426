"""The steps from a table as people keep it to checked labels, times and values."""
