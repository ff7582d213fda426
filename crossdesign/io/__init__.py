"""Reading tables, writing lists, and the stored format."""
