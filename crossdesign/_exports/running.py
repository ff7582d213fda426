"""Public names of one area."""

from .. import reports
from ..design.loading import load
from ..reports.rendering import render_vignette

__all__ = ["load", "render_vignette", "reports"]
