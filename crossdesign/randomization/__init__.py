"""Randomization tests and intervals."""
