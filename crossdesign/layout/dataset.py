"""A trial as an xarray Dataset by patient, week and day."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .schedule import WEEKDAYS
from .trial import PERIOD_DAY, Trial

if TYPE_CHECKING:
    import xarray as xr

DIMENSIONS = ("patient", "week", "day")


def cube_positions(trial: Trial) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The coordinates of the three dimensions, and where each visit lies along them."""
    if trial.weekly:
        week = trial.visits["week"].to_numpy()
        weekdays, day = np.unique(trial.visits["day"].array.codes, return_inverse=True)
        days = [WEEKDAYS[weekday] for weekday in weekdays]
    else:
        week, day, days = trial.period, np.zeros(len(trial), dtype=int), [PERIOD_DAY]
    patients = trial.visits["patient"].cat.categories.to_numpy()
    coordinates = {"patient": patients, "week": np.arange(week.min(), week.max() + 1), "day": days}
    return coordinates, (trial.patient_index, week - week.min(), day)


def to_dataset(trial: Trial) -> xr.Dataset:
    """Every column as a variable, missing where ``scheduled`` is false."""
    import xarray as xr

    coordinates, positions = cube_positions(trial)
    shape = tuple(map(len, coordinates.values()))
    scheduled = np.zeros(shape, dtype=bool)
    scheduled[positions] = True
    variables: dict[str, Any] = {"scheduled": (DIMENSIONS, scheduled)}
    for name, column in trial.visits.items():
        if name in DIMENSIONS and name not in trial.supplied:
            continue
        values, blank = _values_and_blank(column)
        cube = np.full(shape, blank, dtype=values.dtype)
        cube[positions] = values
        while name in variables or name in DIMENSIONS:
            name = f"{name}_recorded"
        variables[name] = (DIMENSIONS, cube)
    return xr.Dataset(variables, coords=coordinates, attrs={"treatments": list(trial.treatments)})


def _values_and_blank(column: pd.Series) -> tuple[Any, Any]:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan), np.nan
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "Mm":
        return column.to_numpy(), "NaT"
    return column.astype(object).to_numpy(object, na_value=np.nan), np.nan
