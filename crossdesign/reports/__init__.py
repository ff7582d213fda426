"""Rendering vignettes and reports."""
