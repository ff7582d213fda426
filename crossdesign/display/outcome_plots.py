"""Plots of a skewed outcome: its histograms, and what a shift does to its transformations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import check_count
from ..arrays import Floats
from .axes import GREY, colour, marker, plain, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = ("", "///", "...", "xxx", "\\\\\\", "---")


def plot_histograms(values: Mapping[object, Floats], response: str, bins: int | None, ax: Axes | None) -> Axes:
    """Bars side by side for each treatment. Where zero is the least value, it has bars of its own."""
    from matplotlib.ticker import MaxNLocator

    seen = {label: y[~np.isnan(y)] for label, y in values.items()}
    pooled = np.concatenate(list(seen.values()))
    apart = pooled.min() == 0
    edges = _edges(pooled[pooled > 0] if apart and pooled.any() else pooled + apart, bins, apart)
    ax = prepare_axes(ax)
    step = edges[1] - edges[0]
    lefts = np.r_[edges[0] - 2 * step, edges[:-1]] if apart else edges[:-1]
    width = 0.9 * step / len(seen)
    for k, (label, y) in enumerate(seen.items()):
        counts = np.r_[np.sum(y == 0), np.histogram(y[y > 0], edges)[0]] if apart else np.histogram(y, edges)[0]
        missed = len(values[label]) - len(y)
        name = f"{plain(label)} ({len(y):,} observed" + (f", {missed:,} missed)" if missed else ")")
        style: dict[str, Any] = {"color": colour(k), "hatch": _HATCHES[k % len(_HATCHES)], "edgecolor": "white"}
        heights = 100 * counts / max(len(y), 1)
        ax.bar(lefts + 0.05 * step + k * width, heights, width, align="edge", linewidth=0, label=name, **style)
    whole = not (pooled % 1).any()
    ticks = np.asarray(
        MaxNLocator(8, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1).tick_values(edges[0], edges[-1])
    )
    ticks = ticks[(ticks >= edges[0]) & (ticks <= edges[-1])]
    if apart:
        ax.axvline(edges[0] - step / 2, color=GREY, linestyle=":", linewidth=1)
        ticks = ticks[ticks > 0]
        ax.set_xticks([edges[0] - 1.5 * step, *ticks], ["zero", *(f"{tick:g}" for tick in ticks)])
    else:
        ax.set_xticks(ticks)
    ax.set(xlabel=plain(response), ylabel="Observed visits (%)")
    ax.margins(y=0.15 + 0.1 * len(seen))  # Room for the legend.
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(100, ax.get_ylim()[1])])
    ax.legend(title="Treatment", frameon=False)
    return ax


def _edges(values: Floats, bins: int | None, from_zero: bool) -> Floats:
    """Equal bins. Whole numbers get bins that each hold equally many of them."""
    count = int(np.clip(len(values) ** 0.5, 5, 25)) if bins is None else check_count("bins", bins)
    if bins is None and not (values % 1).any():
        low = 1 if from_zero else values.min()
        step = np.ceil((values.max() - low + 1) / max(count, 12))
        return low - 0.5 + step * np.arange((values.max() - low) // step + 2)
    return np.histogram_bin_edges(values, count, (0 if from_zero else values.min(), values.max()))


def plot_sensitivity(table: pd.DataFrame, response: str, level: str, ax: Axes | None) -> Axes:
    """Estimates with their limits, from a table indexed by shift and contrast."""
    ax = prepare_axes(ax)
    for k, name in enumerate(table.index.unique("contrast")):
        rows = table.xs(name, level="contrast")
        ax.plot(rows.index, rows["estimate"], color=colour(k), marker=marker(k), label=plain(name))
        ax.fill_between(rows.index, rows["lower"], rows["upper"], color=colour(k), alpha=0.15, linewidth=0)
        ax.vlines(rows.index, rows["lower"], rows["upper"], color=colour(k), alpha=0.5, linewidth=1)
    ax.axhline(0, color=GREY, linewidth=1)
    _label_shifts(ax, table.index.unique("k"), response)
    ax.set_ylabel(f"Difference in log({plain(response)} + k)")
    ax.legend(title=f"Estimate and {level}", frameon=False)
    return ax


def plot_box_cox(table: pd.DataFrame, response: str, ax: Axes | None) -> Axes:
    """The log likelihood at the best power, which is written beside it, and at the logarithm."""
    ax = prepare_axes(ax)
    ax.plot(table.index, table["loglik"], color=colour(0), marker=marker(0), label="Best power λ, as marked")
    ax.plot(table.index, table["loglik_log"], "--", color=colour(1), marker=marker(1), label="Logarithm, λ = 0")
    for shift, row in table.dropna(subset="power").iloc[:: 1 + len(table) // 15].iterrows():
        ax.annotate(f"{row['power']:z.2f}", (shift, row["loglik"]), (2, 6), textcoords="offset points", size="small")
    _label_shifts(ax, table.index, response)
    ax.set_ylabel("Profile log likelihood")
    ax.margins(0.08)
    ax.legend(frameon=False)
    return ax


def _label_shifts(ax: Axes, shifts: pd.Index, response: str) -> None:
    ax.set(xscale="log" if shifts.min() > 0 else "linear", xlabel=f"Shift k, in the units of {plain(response)}")
