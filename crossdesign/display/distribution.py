"""The plot of a randomization distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from .axes import colour, plain, prepare_axes
from .numbers import format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 60


def plot_distribution(
    table: pd.DataFrame, observed: float, alternative: str, label: str, title: str, ax: Axes | None
) -> Axes:
    """Each ``statistic`` with its ``probability``: as spikes if there are few, and otherwise as a histogram."""
    ax = prepare_axes(ax)
    values, chances = table["statistic"].to_numpy(), table["probability"].to_numpy()
    slack = 1e-9 * np.abs(values).max(initial=0)
    beyond = {"two-sided": np.abs(values) - abs(observed), "greater": values - observed, "less": observed - values}
    extreme = beyond[alternative] >= -slack
    groups = [(~extreme, colour(0), "Less extreme"), (extreme, colour(1), "At least as extreme")]
    shown = _bulk(values, chances)
    if shown.sum() <= 2 * _BARS:
        for own, shade, name in groups:
            ax.vlines(values[own & shown], 0, chances[own & shown], color=shade, linewidth=2.5, label=name)
        ax.set_ylabel("Probability")
    else:
        edges = _edges(values[shown]).tolist()
        heights = [chances[own] / (edges[1] - edges[0]) for own, _, _ in groups]
        _, shades, names = zip(*groups, strict=True)
        ax.hist([values[~extreme], values[extreme]], edges, weights=heights, stacked=True, color=shades, label=names)
        ax.set_ylabel("Probability density")
    if np.isfinite(observed):
        ax.axvline(
            observed, color="black", linestyle="--", linewidth=1, label=f"Observed, {format_number(observed, 3)}"
        )
    ax.set(xlabel=plain(label), title=title, ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(loc="upper center", ncols=3, fontsize="small", framealpha=1, edgecolor="none")
    return ax


def _bulk(values: Floats, chances: Floats) -> Bools:
    """All but the far tails, which would take most of the axis and show nothing."""
    below = np.cumsum(chances)
    return (below > 2e-5) & (chances.sum() - below + chances > 2e-5)


def _edges(values: Floats) -> Floats:
    """Bars a whole number of gaps wide, or evenly spaced values would give a comb."""
    gaps = np.diff(values)
    gap = gaps[np.abs(gaps - np.median(gaps)) <= 0.5 * np.median(gaps)].mean()
    width = gap * max(1, round(np.ptp(values) / _BARS / gap))
    return values[0] - gap / 2 + width * np.arange(np.ceil((np.ptp(values) + gap) / width) + 1)
