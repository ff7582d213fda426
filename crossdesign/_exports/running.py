"""Public names of one area."""

from .. import reports
from ..design.loading import load
from ..reports.rendering import render_vignette
from ..reports.standard import copy_template, design_report, trial_report

__all__ = ["copy_template", "design_report", "load", "render_vignette", "reports", "trial_report"]
