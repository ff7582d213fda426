"""The allocation chart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .axes import colour, plain, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 30
_MOST_LETTERS = 1500


def plot_allocation(grid: pd.DataFrame, treatments: Sequence[object], weekly: bool, ax: Axes | None) -> Axes:
    """Draw treatment numbers by patient and (week, day); -1 is an unknown treatment, and less is no visit."""
    from matplotlib.colors import ListedColormap, to_rgb
    from matplotlib.patches import Patch

    codes = grid.to_numpy()
    weeks, days = (grid.columns.unique(level) for level in ("week", "day"))
    rows, columns = codes.shape
    ax = prepare_axes(ax, size=(min(3 + 0.24 * columns, 12), min(1.4 + 0.28 * rows, 9)))
    colours = ["white", "#CCCCCC", *map(colour, range(len(treatments)))]
    small = codes.size <= _MOST_LETTERS
    ax.pcolormesh(
        codes,
        cmap=ListedColormap(colours),
        vmin=-2.5,
        vmax=len(treatments) - 0.5,
        edgecolors="white" if small else "none",
        linewidth=0.5,
        rasterized=not small,
    )
    # Letters in the cells let the chart be read without colour.
    short = all(len(str(label)) <= 2 for label in treatments)
    letters = [plain(label) if short else str(k + 1) for k, label in enumerate(treatments)]
    lettered = small and columns <= 66 and rows <= 45
    for row, column in np.argwhere(codes >= -1) if lettered else ():
        code = codes[row, column]
        ink = "black" if np.dot(to_rgb(colours[code + 2]), (0.3, 0.59, 0.11)) > 0.5 else "white"
        ax.text(column + 0.5, row + 0.5, [*letters, "?"][code], ha="center", va="center", color=ink, fontsize=7)
    if weekly and lettered:
        ax.vlines(np.arange(1, len(weeks)) * len(days), 0, rows, color="white", linewidth=3)
    week_step, row_step = (1 if count <= _MOST_TICKS else count // 10 for count in (len(weeks), rows))
    ax.set_xticks((np.arange(len(weeks))[::week_step] + 0.5) * len(days), map(str, weeks[::week_step]))
    ax.set_yticks(np.arange(rows)[::row_step] + 0.5, map(plain, grid.index[::row_step]))
    ax.set(xlabel=f"Week ({', '.join(days)})" if weekly else "Period", ylabel="Patient", ylim=(rows, 0))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    names = [
        plain(label) if short or not lettered else f"{k + 1}: {plain(label)}" for k, label in enumerate(treatments)
    ]
    patches = [Patch(color=colour(k), label=name) for k, name in enumerate(names)]
    patches += [Patch(color=colours[1], label="not known")] if (codes == -1).any() else []
    ax.legend(handles=patches, title="Treatment", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax
