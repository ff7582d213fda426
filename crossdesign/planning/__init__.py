"""Length, power and simulation."""
