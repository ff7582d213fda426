"""An outcome by patient and treatment, before any model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..arrays import Floats
from ..display.noted import NotedFrame, noted
from ..errors import DataError
from ..formula.variables import check_finite
from ..layout.trial import UNKNOWN, Trial


def patient_table(trial: Trial, response: str) -> NotedFrame:
    """Visits observed and missed, the percentage of zeros and the mean, by patient and treatment."""
    y, known = _outcome(trial, response), trial.allocation != UNKNOWN
    shape, seen = (len(trial.treatments), len(trial.patients)), ~np.isnan(y)
    cells = np.ravel_multi_index((trial.allocation[known], trial.patient_index[known]), shape)
    observed, missed, zeros, totals = (
        np.bincount(cells, values[known], shape[0] * shape[1]).reshape(shape)
        for values in (seen, ~seen, y == 0, np.nan_to_num(y))
    )
    divisor = np.where(observed > 0, observed, np.nan)
    figures = {"observed": observed.astype(int), "missed": missed.astype(int)}
    figures |= {"% zero": 100 * zeros / divisor, "mean": totals / divisor}
    columns = {(label, name): values[k] for k, label in enumerate(trial.treatments) for name, values in figures.items()}
    table = pd.DataFrame(columns, index=pd.Index(trial.patients, name="patient"))
    overall = [
        f"{label}, {zero:,.0f} of {count:,.0f} ({zero / count:.0%})"
        for label, zero, count in zip(trial.treatments, zeros.sum(axis=1), observed.sum(axis=1), strict=True)
        if count
    ]
    notes = [f"Zeros in all: {'; '.join(overall)}."] if zeros.any() else []
    if not known.all():
        notes.append(f"Left out {counted(int((~known).sum()), 'scheduled visit')} whose treatment is unknown.")
    return noted(table.rename_axis(columns=["trt", None]), f"{response} by patient and treatment", notes)


def outcome_by_treatment(trial: Trial, response: str) -> dict[object, Floats]:
    """Each treatment's values, with NaN at missed visits."""
    y = _outcome(trial, response)
    return {label: y[trial.allocation == k] for k, label in enumerate(trial.treatments)}


def _outcome(trial: Trial, response: str) -> Floats:
    if not isinstance(response, str):
        raise DataError(f"Give the response as the name of a column, such as 'y', not {type(response).__name__}.")
    column = trial.column(response)
    rows = np.flatnonzero(column.notna().to_numpy())
    if not (trial.allocation[rows] != UNKNOWN).any():
        raise DataError(f"{response} has no value at a visit whose treatment is known. Add them with with_outcomes().")
    values = column.iloc[rows].astype(object).infer_objects()
    if values.dtype.kind not in "biuf":
        text = values[pd.to_numeric(values, errors="coerce").isna()]
        shown = listing((text if len(text) else values).unique(), most=4)
        raise DataError(f"{response} is not numeric: it holds {shown}. Convert it to numbers, or to true and false.")
    y = np.full(len(trial), np.nan)
    y[rows] = values.to_numpy(float)
    check_finite(trial, response, frozenset({response}), y[rows], rows)
    return y
