"""Reading a trial in the light of how it was randomized."""

from dataclasses import replace
from typing import Any

from ..errors import CrossdesignError
from ..layout.intake.source import Log, Source
from ..layout.table import trial_from_source
from ..layout.trial import Trial
from ..linalg import group_starts
from ..schemes.base import Scheme, check_scheme


def trial_under_scheme(source: Source, scheme: Scheme | None, *, span: Any, **options: Any) -> tuple[Trial, Log]:
    """The trial and its log. A late starter is taken to have missed the first weeks if the scheme requires it."""
    if scheme is not None:
        check_scheme(scheme)
    log = source.log.copy()
    trial = trial_from_source(replace(source, log=log), span=span, **options)
    if scheme is None or span != "auto" or not _has_late_starter(trial) or scheme_fault(scheme, trial) is None:
        return trial, log
    source.log.note("Patients who start late missed the first weeks, since the scheme fits only the whole trial.")
    try:
        whole = trial_from_source(source, span="trial", **options)
    except CrossdesignError:
        return trial, log
    return (whole, source.log) if scheme_fault(scheme, whole) is None else (trial, log)


def _has_late_starter(trial: Trial) -> bool:
    return trial.weekly and trial.visits["week"].take(group_starts(trial.patient_index)).nunique() > 1


def scheme_fault(scheme: Scheme, trial: Trial) -> str | None:
    """Why the scheme cannot have drawn the allocation, if it cannot."""
    try:
        return scheme._reference_set(trial.visits).fault(trial.allocation)
    except CrossdesignError as error:
        return str(error).rstrip(".")
