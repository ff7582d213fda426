"""A quick way through a large text file whose rows are all regular, by pandas' parser."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from ..layout.intake.cells import folded
from ..layout.intake.numerals import read_numbers
from ..layout.intake.source import Options, cell_frame

# Before 3.1, pandas rounds the last digit of a number wrongly unless asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_NO_NUMBER = ["", "NA", ".", "NaN", "nan", "N/A", "n/a", "NULL"]


def read_regular(
    body: bytes, header: list[str], sample: list[list[str]], separator: str, first_line: int, options: Options
) -> tuple[pd.DataFrame, str] | None:
    """The cells, and the decimal mark of the columns that are plainly numbers; None if any row needs a closer look."""
    if separator == " " or any(len(row) not in (0, len(header)) for row in sample) or not any(sample):
        return None
    if any(mark in body for mark in (b"\n#", b"\n//", b"\n`", b"\x00")) or body.startswith((b"#", b"//")):
        return None
    labels = {folded(name) for name in (*options.names.values(), "sequence", *options.text) if name}
    marks = {
        position: _decimal_mark(cells, options)
        for position, cells in enumerate(zip(*filter(None, sample), strict=True))
        if folded(header[position]) not in labels
    }
    mark = "," if "," in marks.values() and separator != "," else "."
    numeric = [position for position in marks if marks[position] == mark]
    frame = _parsed(body, len(header), separator, mark, numeric)
    if frame is None and numeric:
        numeric, frame = [], _parsed(body, len(header), separator, ".", [])
    # With a line break inside a cell, rows could not be named by their lines.
    if frame is None or len(frame) != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    columns = [frame[k].to_numpy() if k in numeric else _whole_numbers(frame[k].to_numpy()) for k in frame]
    return cell_frame(header, columns, first_line + np.arange(len(frame))), mark if numeric else ""


def _decimal_mark(cells: tuple[str, ...], options: Options) -> str | None:
    numbers = read_numbers([cell for cell in cells if cell not in _NO_NUMBER], options.decimal)
    plain = not np.isnan(np.delete(numbers.values, list(numbers.undecided))).any() and not numbers.evidence.grouping
    return min(numbers.evidence.decimal) if plain and len(numbers.evidence.decimal) == 1 else None


def _parsed(body: bytes, width: int, separator: str, mark: str, numeric: list[int]) -> pd.DataFrame | None:
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            names=range(width),
            dtype={position: float if position in numeric else object for position in range(width)},
            decimal=mark,
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, _NO_NUMBER),
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
    except ValueError:
        return None
    return None if any(np.isinf(frame[position]).any() for position in numeric) else frame


def _whole_numbers(column: Any) -> Any:
    """The column as integers if every cell is one, written in the plain way; otherwise as it is."""
    if not str(column[0]).isdigit():
        return column
    codes, cells = pd.factorize(column)
    text = "\n" + "\n".join(cells) + "\n"
    if (codes < 0).any() or re.search(r"[^0-9\n]|\n\n|\n0[0-9]", text) or max(map(len, cells)) > 15:
        return column
    return cells.astype(np.int64)[codes]
