"""A trial from a long table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .labels import check_treatments, natural_order
from .schedule import weekday_number
from .trial import BUILT_IN, Trial, period_trial, weekly_trial


def trial_from_frame(frame: pd.DataFrame, *, treatments: Any = None) -> Trial:
    """A trial from a clean table that has a row for every scheduled visit."""
    frame = frame.reset_index(drop=True)
    labels = check_treatments(sorted(frame["trt"].dropna().unique()) if treatments is None else treatments)
    patients = pd.Index(sorted(frame["patient"].unique().tolist(), key=natural_order))
    weekly = {"week", "day"} <= set(frame) and weekday_number(frame["day"].iloc[0]) is not None
    weekday = frame["day"].astype(str).map(weekday_number).to_numpy(int) if weekly else 0
    time = frame["week"].to_numpy() * 7 + weekday if weekly else frame["period"].to_numpy()
    index = patients.get_indexer(frame["patient"])
    if pd.DataFrame({"patient": index, "time": time}).duplicated().any():
        raise DataError("A patient has two rows for one visit. Remove or merge one.")
    order = np.lexsort((time, index))
    frame, index, time = frame.iloc[order].reset_index(drop=True), index[order], time[order]
    patient = pd.Categorical.from_codes(index, patients)
    allocation = pd.Index(labels).get_indexer(frame["trt"])
    if weekly:
        masks = np.zeros(len(patients), dtype=int)
        np.bitwise_or.at(masks, index, 1 << time % 7)
        trial = weekly_trial(patient, time // 7, time % 7, masks[index], allocation, labels)
    else:
        trial = period_trial(patient, time, allocation, labels)
    supplied = {"sequence", "daytype"} & set(frame)
    extra = {name: frame[name] for name in frame if name not in BUILT_IN}
    extra |= {name: frame[name].astype("category") for name in supplied}
    return replace(trial.with_columns(extra), supplied=frozenset(supplied))
