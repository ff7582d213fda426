"""Making a design from a table, and joining outcomes to it."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import Self

import pandas as pd

from ..arrays import Label
from ..errors import DataError
from ..layout.table import trial_from_frame
from ..layout.trial import BUILT_IN
from ..schemes.base import Scheme, check_scheme
from ..schemes.record import Provenance
from .core import DesignCore


class Reading(DesignCore):
    """Methods that take in tables."""

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        patient: str = "patient",
        trt: str = "trt",
        period: str = "period",
        week: str = "week",
        day: str = "day",
        date: str = "date",
        treatments: Sequence[Label] | None = None,
        scheme: Scheme | None = None,
    ) -> Self:
        """A trial from a long table."""
        names = {patient: "patient", trt: "trt", period: "period", week: "week", day: "day", date: "date"}
        provenance = Provenance(None if scheme is None else check_scheme(scheme))
        return cls._make(trial_from_frame(frame.rename(columns=names), treatments=treatments), provenance)

    def with_outcomes(self, outcomes: pd.DataFrame | str | PathLike[str], *, recorded: str = "same_visit") -> Self:
        """Join outcomes by patient and time."""
        frame = outcomes if isinstance(outcomes, pd.DataFrame) else pd.read_csv(outcomes)
        visits = self._trial.visits
        keys = next(
            (keys for keys in (["week", "day"], ["period"], ["date"], []) if set(keys) <= set(frame) & set(visits))
        )
        keys = ["patient", *keys]
        new = [name for name in frame if name not in (*BUILT_IN, *keys)]
        joined = visits[keys].astype(str).merge(frame[keys].astype(str).join(frame[new]), how="left", on=keys)
        if len(joined) != len(visits):
            raise DataError("A patient has two rows for one visit. Remove or merge one.")
        if recorded == "next_visit":
            joined = joined.groupby("patient")[new].shift(-1)
        return self._with_trial(self._trial.with_columns({name: joined[name] for name in new}))
