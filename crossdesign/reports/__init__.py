"""Rendering vignettes and reports. The names here are for use inside a template."""

from .blocks import attempt, heading, show

__all__ = ["attempt", "heading", "show"]
