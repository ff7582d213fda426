"""The visits of a trial that is still on paper."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arguments import check_count, listing
from ..arrays import Label
from ..errors import DesignError
from .labels import check_labels, check_treatments, plain_label
from .limits import check_size
from .schedule import parse_schedule, schedule_days
from .trial import UNKNOWN, Trial, period_trial, weekly_trial

# Schedules to counts or labels; or, with periods, a count or labels.
Patients: TypeAlias = Mapping[str, int | Sequence[Label]] | int | Sequence[Label]


def planned_trial(
    patients: Any, *, weeks: Any = None, periods: Any = None, treatments: Any = 2, taken: Sequence[Label] = ()
) -> Trial:
    """Scheduled visits with no treatment allocated yet. New patients avoid the labels in `taken`."""
    labels = check_treatments(treatments)
    if (weeks is None) == (periods is None):
        raise DesignError("Give either weeks=, with weekly schedules, or periods=, but not both.")
    if weeks is None:
        if isinstance(patients, Mapping):
            raise DesignError("Patients on weekly schedules need weeks=. With periods=, give a count or labels.")
        length = check_count("periods", periods)
        count = _size("patients", patients)
        check_size(patients=count, weeks=length, days=1, visits=count * length, weekly=False)
        names = _name_patients([patients], taken)
        patient = pd.Categorical.from_codes(np.repeat(np.arange(count), length), pd.Index(names))
        period = np.tile(np.arange(1, length + 1), count)
        return period_trial(patient, period, np.full(len(period), UNKNOWN), labels)
    return _planned_weeks(patients, check_count("weeks", weeks), labels, taken)


def _planned_weeks(patients: Any, weeks: int, treatments: tuple[Label, ...], taken: Sequence[Label]) -> Trial:
    if not isinstance(patients, Mapping):
        raise DesignError(
            f"With weeks, patients must map each schedule to a count or to labels, as in "
            f"{{'MWF': 7, 'MF': 2}}, not {patients!r}."
        )
    masks = [parse_schedule(schedule) for schedule in patients]
    counts = [_size(f"patients[{schedule!r}]", group) for schedule, group in patients.items()]
    days = [schedule_days(mask) for mask in masks]
    visits = weeks * sum(count * len(week) for count, week in zip(counts, days, strict=True))
    check_size(patients=sum(counts), weeks=weeks, days=len(set().union(*days)), visits=visits, weekly=True)
    names = _name_patients(patients.values(), taken)
    sizes = np.repeat([weeks * len(week) for week in days], counts)
    groups = list(zip(counts, days, strict=True))
    return weekly_trial(
        pd.Categorical.from_codes(np.repeat(np.arange(len(names)), sizes), pd.Index(names)),
        np.concatenate([np.tile(np.repeat(np.arange(1, weeks + 1), len(week)), n) for n, week in groups]),
        np.concatenate([np.tile(week, weeks * n) for n, week in groups]),
        np.repeat(np.repeat(masks, counts), sizes),
        np.full(visits, UNKNOWN),
        treatments,
    )


def _size(name: str, group: Any) -> int:
    return check_count(name, group, least=0) if isinstance(group, Number) else len(check_labels(name, group))


def _name_patients(groups: Iterable[Any], taken: Sequence[Label]) -> list[Label]:
    """Labels as given; counted patients take the next free numbers."""
    groups = [group if isinstance(group, Number) else check_labels("patients", group) for group in groups]
    named = [label for group in groups if isinstance(group, tuple) for label in group]
    used = set(map(str, check_labels("patients", [*taken, *named])))
    number = max((label for label in taken if isinstance(label, int)), default=0)
    names: list[Label] = []
    for group in groups:
        if isinstance(group, tuple):
            names += group
            continue
        for _ in range(int(group)):
            number += 1
            while str(number) in used:
                number += 1
            names.append(number)
    if not names:
        raise DesignError("There are no patients. Give at least one.")
    return names


def split_sequences(sequences: Any, treatments: Any = None) -> tuple[list[list[int]], tuple[Label, ...]]:
    """Sequences such as ``"ABBA"``, ``"T1-T2"`` or lists of labels, as treatment numbers with their labels."""
    if isinstance(sequences, str) or not isinstance(sequences, Iterable):
        raise DesignError(f"sequences must be a list, such as ['AB', 'BA'], not {sequences!r}.")
    rows = [_split(sequence) for sequence in sequences]
    if not rows or not all(rows):
        raise DesignError("A sequence is empty, or there is none. Give sequences such as ['AB', 'BA'].")
    seen = {label for row in rows for label in row}
    if treatments is None:
        treatments = sorted(seen, key=lambda label: (isinstance(label, str), label))
    labels = check_treatments(treatments)
    number = {str(label): position for position, label in enumerate(labels)}
    if strays := sorted(str(label) for label in seen if str(label) not in number):
        raise DesignError(
            f"The sequences use {listing(strays)}, but the treatments are {listing(labels)}. "
            "Write a sequence of longer labels as a list, or with hyphens: 'T1-T2'."
        )
    return [[number[str(label)] for label in row] for row in rows], labels


def _split(sequence: Any) -> list[Label]:
    if isinstance(sequence, str):
        if "-" in sequence:
            return [part.strip() for part in sequence.split("-")]
        return list(sequence.split() if " " in sequence.strip() else sequence.strip())
    if not isinstance(sequence, Iterable):
        raise DesignError(f"A sequence is text such as 'ABBA', or a list of labels, not {sequence!r}.")
    return [plain_label(label) for label in sequence]


def sequence_trial(sequences: Any, repeats: Any = 1, treatments: Any = None) -> Trial:
    """A period-only trial with `repeats` patients on each sequence, numbered in that order."""
    rows, labels = split_sequences(sequences, treatments)
    repeats = list(repeats) if isinstance(repeats, Iterable) else [repeats] * len(rows)
    if len(repeats) != len(rows):
        raise DesignError(
            f"There are {len(rows)} sequences and {len(repeats)} repeats. Give one count, or one per sequence."
        )
    counts = [check_count("repeats", count) for count in repeats]
    lengths = [len(row) for row in rows]
    visits = sum(count * length for count, length in zip(counts, lengths, strict=True))
    check_size(patients=sum(counts), weeks=max(lengths), days=1, visits=visits, weekly=False)
    index = np.repeat(np.arange(sum(counts)), np.repeat(lengths, counts))
    groups = list(zip(rows, counts, strict=True))
    return period_trial(
        pd.Categorical.from_codes(index, np.arange(1, sum(counts) + 1)),
        np.concatenate([np.tile(np.arange(1, len(row) + 1), count) for row, count in groups]),
        np.concatenate([np.tile(row, count) for row, count in groups]),
        labels,
    )
