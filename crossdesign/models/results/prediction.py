"""Predicted means, for the trial's visits or for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import listing
from ...arrays import Floats, Ints
from ...errors import DataError
from ...formula.estimands import estimable
from ...formula.matrices import Model
from ...layout.trial import UNKNOWN
from ...linalg import group_starts
from .core import FitCore
from .scales import inverse_link

_CELLS_AT_ONCE = 4_000_000


class Prediction(FitCore):
    """The method that predicts."""

    def predict(self, exog: pd.DataFrame | Mapping[str, Any] | None = None) -> pd.Series:
        """The mean of the response as the formula writes it, with any random effects at zero.

        Parameters
        ----------
        exog : pandas.DataFrame or mapping, optional
            New visits, with the columns that the formula uses; by default, the visits that were fitted. For
            carryover give ``previous_trt`` (and ``previous_trt_2`` for lag 2), blank where there was none.
            Otherwise it is looked up by ``patient`` and ``period``, among the new visits and then in the trial.

        Returns
        -------
        pandas.Series
            NaN for a visit that lacks a value. A level that the fit never saw is an error, as is a combination
            of levels that it cannot estimate.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit("y ~ trt + C(patient)")
        >>> means = fit.predict({"trt": ["A", "H"], "patient": 1})
        >>> bool(np.isclose(means[1] - means[0], fit.params["trt[T.H]"]))
        True
        """
        self._check_levels()
        model = self._model
        if exog is None:
            linear = self._linear_predictor(model.encoding.matrix, model.groups)
            return pd.Series(inverse_link(self._link(), linear), index=model.rows)
        frame = _with_treatment_columns(model, _as_frame(exog))
        needed = [*model.encoding.variables, *(["patient"] if model.absorbed else [])]
        if absent := [name for name in needed if name not in frame]:
            raise DataError(f"The new visits lack {listing(absent)}, which {self.formula!r} uses. Add each column.")
        earlier = {term.lag: _earlier(model, frame, term.lag) for term in model.formula.carryovers.values()}
        complete = frame[needed].notna().all(axis=1).to_numpy(copy=True)
        for before in earlier.values():
            complete &= ~np.isnan(before)
        means = np.full(len(frame), np.nan)
        if complete.any():
            known = {lag: before[complete].astype(np.intp) for lag, before in earlier.items()}
            means[complete] = inverse_link(self._link(), self._for_new_visits(frame[complete], known))
        return pd.Series(means, index=frame.index)

    def _for_new_visits(self, frame: pd.DataFrame, earlier: Mapping[int, Ints]) -> Floats:
        model = self._model
        coded = model.encoding.for_new_rows(frame, earlier)
        if not np.isfinite(coded).all():
            row = frame.index[np.isfinite(coded).all(axis=1).argmin()]
            raise DataError(f"A term of {self.formula!r} is undefined or infinite at new row {row}. Correct it.")
        groups = _positions(frame["patient"], model.patients) if model.absorbed else np.zeros(len(frame), dtype=int)
        step = max(1, _CELLS_AT_ONCE // len(model.all_names))
        for start in range(0, len(frame) if len(model.aliased) else 0, step):
            part = slice(start, start + step)
            labels = [f"The mean at new row {label}" for label in frame.index[part]]
            estimable(model, model.with_patient_columns(coded[part], groups[part]), labels)
        return self._linear_predictor(coded, groups)

    def _linear_predictor(self, coded: Floats, groups: Ints) -> Floats:
        model = self._model
        parameters = np.zeros(len(model.all_names))
        parameters[model.kept] = self._estimates
        linear = coded @ parameters[model.coded]
        return linear + np.r_[0, parameters[model.term_columns[model.absorbed]]][groups] if model.absorbed else linear


def _as_frame(exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        exog = exog.to_dict()
    if isinstance(exog, Mapping):
        single = all(np.ndim(value) == 0 for value in exog.values())
        try:
            return pd.DataFrame([exog] if single else dict(exog))
        except ValueError as error:
            raise DataError(f"The new visits do not make a table: {error}. Give columns of one length.") from None
    if not isinstance(exog, pd.DataFrame):
        raise DataError(f"Give the new visits as a DataFrame, such as design.to_frame(), not {type(exog).__name__}.")
    return exog


def _with_treatment_columns(model: Model, frame: pd.DataFrame) -> pd.DataFrame:
    """``trt_code`` always follows ``trt``, which the user may have changed."""
    if "trt" not in frame or "trt_code" not in model.encoding.variables:
        return frame
    given = _positions(frame["trt"], model.trial.treatments)
    return frame.assign(trt_code=np.where(given < 0, np.nan, 2 * given - 1))


def _positions(column: pd.Series, labels: Any) -> Ints:
    """Each value's place among the labels, or -1 for a blank."""
    positions = pd.Index(labels, dtype=object).get_indexer(column.astype(object))
    unknown = (positions < 0) & column.notna().to_numpy()
    if unknown.any():
        raise DataError(
            f"{column.name} has {listing(column[unknown].unique())}, which the fit never saw. "
            f"Use one of {listing(labels)}."
        )
    return positions


def _earlier(model: Model, frame: pd.DataFrame, lag: int) -> Floats:
    """The treatment `lag` visits before each row: -1 for none, and NaN where it is not known."""
    trial = model.trial
    name = "previous_trt" if lag == 1 else f"previous_trt_{lag}"
    if name in frame:
        return _positions(frame[name], trial.treatments).astype(float)
    remedy = f"Add a column {name}, blank where there was none"
    if not {"patient", "period"} <= set(frame):
        raise DataError(f"Carryover needs each new visit's earlier treatment. {remedy}, or add patient and period.")
    patients, periods = frame["patient"].tolist(), frame["period"].tolist()
    visits = zip(trial.visits["patient"].tolist(), trial.period.tolist(), strict=True)
    given = dict(zip(visits, trial.allocation.tolist(), strict=True))
    new: dict[tuple[Any, Any], int] = {}
    for patient, period, treatment in zip(patients, periods, _positions(frame["trt"], trial.treatments), strict=True):
        if new.setdefault((patient, period), treatment) != treatment:
            raise DataError(f"The new visits give patient {patient} two treatments in period {period}. {remedy}.")
    given |= new
    first = dict(zip(trial.patients, trial.period[group_starts(trial.patient_index)].tolist(), strict=True))
    earlier = np.full(len(frame), np.nan)
    for row, (patient, period) in enumerate(zip(patients, periods, strict=True)):
        if pd.isna(patient) or pd.isna(period):
            continue
        if (patient, period - lag) in given:
            treatment = given[patient, period - lag]
            earlier[row] = np.nan if treatment == UNKNOWN else treatment
        elif period - lag < first.get(patient, 1):
            earlier[row] = -1
        else:
            raise DataError(f"Carryover needs patient {patient}'s treatment in period {period - lag}. {remedy}.")
    return earlier
