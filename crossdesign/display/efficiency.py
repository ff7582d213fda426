"""Plots of efficiency: across scenarios, and against predictability."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .axes import GREY, colour, marker, plain, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_efficiency(efficiency: pd.DataFrame, ax: Axes | None) -> Axes:
    """A dot chart of a table with designs in rows and scenarios in columns."""
    designs, scenarios = efficiency.shape
    ax = prepare_axes(ax, size=(7.5, 1.4 + scenarios * max(0.4, 0.11 * designs)))
    lines = np.arange(scenarios)
    for line in lines[::2]:
        ax.axhspan(line - 0.5, line + 0.5, color=GREY, alpha=0.08, linewidth=0)
    for number, (name, row) in enumerate(efficiency.iterrows()):
        heights = lines + 0.7 * ((number + 0.5) / designs - 0.5)
        ax.plot(100 * row.to_numpy(), heights, marker(number), color=colour(number), label=plain(name))
    ax.set_yticks(lines, [plain(name) for name in efficiency.columns])
    ax.set(xlim=(-2, 102), ylim=(scenarios - 0.5, -0.5), xlabel="Efficiency (%)", ylabel="Scenario")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_frontier(frontier: pd.DataFrame, named: pd.DataFrame, aim: str, ax: Axes | None) -> Axes:
    """The column `aim` against ``predictability``: a line through `frontier`, and a point for each row of `named`."""
    ax = prepare_axes(ax)
    ax.plot(100 * frontier["predictability"], 100 * frontier[aim], ".-", color=GREY, label="best under each floor")
    for number, (name, row) in enumerate(named.iterrows()):
        point = 100 * row["predictability"], 100 * row[aim]
        ax.plot(*point, marker(number), color=colour(number), markersize=8, label=f"{name} weights")
    ax.set(xlabel="Predictability (% of visits guessed right)", ylabel=f"{aim.capitalize()} efficiency (%)")
    ax.legend(frameon=False)
    return ax
