"""Making a design from a table, and joining outcomes to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import pandas as pd

from ..arrays import Label
from ..layout.table import trial_from_frame
from ..schemes.base import Scheme, check_scheme
from ..schemes.record import Provenance
from .core import DesignCore


class Reading(DesignCore):
    """Methods that take in tables."""

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, *, treatments: Sequence[Label] | None = None, scheme: Scheme | None = None
    ) -> Self:
        """A trial from a long table."""
        provenance = Provenance(None if scheme is None else check_scheme(scheme))
        return cls._make(trial_from_frame(frame, treatments=treatments), provenance)
