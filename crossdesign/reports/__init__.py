"""Rendering vignettes and reports. The names here are for use inside a template."""

from .blocks import attempt, heading, in_words, show
from .inputs import open_trial, record
from .model import ReportModel, choose_model

__all__ = ["ReportModel", "attempt", "choose_model", "heading", "in_words", "open_trial", "record", "show"]
