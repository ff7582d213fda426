"""Weekly schedules and the paper's day types.

A schedule is held as a bit mask of weekdays, with Monday as bit 0.
"""

import re
from functools import cache

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import DesignError

_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAYS = tuple(name[:3].title() for name in _FULL_NAMES)
_WORDS = {"daily": 0b1111111, "weekdays": 0b0011111}
_INITIALS = {"m": (0,), "t": (1, 3), "w": (2,), "r": (3,), "f": (4,), "s": (5, 6)}


def weekday_number(name: object) -> int | None:
    """0 for Monday, from its name or any unambiguous start of it; otherwise None."""
    word = str(name).strip().rstrip(".").casefold()
    word = "wed" if word == "weds" else word
    matches = [number for number, full in enumerate(_FULL_NAMES) if word and full.startswith(word)]
    return matches[0] if len(matches) == 1 else None


def parse_schedule(text: object) -> int:
    """The mask of ``"MWF"``, ``"TTS"``, ``"Mon/Thu"`` or ``"daily"``."""
    word = str(text).strip().casefold()
    if word in _WORDS:
        return _WORDS[word]
    named = [weekday_number(part) for part in re.split(r"[\s/,+]+", word)]
    days = {day for day in named if day is not None}
    if len(days) == len(named):
        return sum(1 << day for day in days)
    readings = _read_initials(word, after=-1) if word else []
    # A lone S is Saturday, as in the dialysis schedule TTS.
    readings = [mask for mask in readings if not mask & 0b1000000] or readings
    if len(readings) == 1:
        return readings[0]
    if readings:
        options = " or ".join(repr(schedule_name(mask)) for mask in readings)
        raise DesignError(f"The schedule {text!r} is ambiguous. Write {options}.")
    raise DesignError(
        f"{text!r} is not a weekly schedule. Give each day once, as in 'MWF', 'TTS', 'Mon/Thu' or 'daily'."
    )


def _read_initials(word: str, after: int) -> list[int]:
    """Every way to read run-together initials as days in the order of the week."""
    if not word:
        return [0]
    steps = [(1, day) for day in _INITIALS.get(word[0], ())]
    for length in (2, 3):
        steps += [(length, day) for day, name in enumerate(_FULL_NAMES) if word.startswith(name[:length])]
    masks = {1 << day | rest for used, day in steps if day > after for rest in _read_initials(word[used:], day)}
    return sorted(masks)


def schedule_days(mask: int) -> list[int]:
    """The weekday numbers of a schedule."""
    return [day for day in range(7) if mask >> day & 1]


def schedule_name(mask: int) -> str:
    """The one spelling used in tables, such as ``"Mon/Wed/Fri"``."""
    return "daily" if mask == _WORDS["daily"] else "/".join(WEEKDAYS[day] for day in schedule_days(mask))


@cache
def _offsets_and_gaps() -> Ints:
    table = np.zeros((128, 7, 2), dtype=np.int64)
    for mask in range(1, 128):
        days = schedule_days(mask)
        table[mask, days, 0] = np.subtract(days, days[0])
        table[mask, days, 1] = np.diff([*days, days[0] + 7])
    return table


def day_types(masks: Ints, weekdays: Ints) -> tuple[pd.Categorical, Ints]:
    """Each visit's class and gap.

    The class ``day2_gap2`` is a visit two days after the week's first, and two days before the next.
    """
    offset, gap = _offsets_and_gaps()[masks, weekdays].T
    keys, codes = np.unique(offset * 8 + gap, return_inverse=True)
    return pd.Categorical.from_codes(codes, [f"day{key // 8}_gap{key % 8}" for key in keys]), gap


def day_classes(mask: int) -> tuple[tuple[int, int], ...]:
    """The (offset, gap) of each visit in a week of this schedule."""
    return tuple((offset, gap) for offset, gap in _offsets_and_gaps()[mask, schedule_days(mask)].tolist())
