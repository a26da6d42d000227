"""Checks of a model from its randomised quantile residuals, which are standard normal if it is right."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from spvmp.arrays import Array
from spvmp.plots import labels, style, tables
from spvmp.plots.protocol import FitTables

_RESIDUAL = "Quantile residual"


def plot_diagnostics(fit: FitTables, data: Any, seed: Any) -> Figure:
    """Four views of `fit.residuals(data)`: their normality, their pattern, and observed against fitted."""
    table = fit.residuals(data, seed=seed).dropna()
    residuals = table["residual"].to_numpy()
    axes = style.panels(4, across=2)
    _draw_quantiles(axes[0], residuals)
    _draw_pattern(axes[1], table)
    _draw_histogram(axes[2], residuals)
    if "martingale" in table:  # a censored response cannot be set against its fitted value
        _draw_martingales(axes[3], table)
    else:
        _draw_agreement(axes[3], table, labels.response(fit))
    return style.figure_of(axes[0])


def _draw_quantiles(ax: Axes, residuals: Array) -> None:
    count = residuals.size
    # Ranks even on the normal scale keep every point in the tails, where faults show.
    reach = -special.ndtri(0.5 / count)
    even = np.ceil(count * special.ndtr(np.linspace(-reach, reach, tables.MOST_POINTS))).astype(int)
    ranks = np.arange(1, count + 1) if count <= tables.MOST_POINTS else np.unique(even)
    expected = special.ndtri((ranks - 0.5) / count)
    # The rank-th of `count` uniforms is Beta(rank, count + 1 - rank).
    lower, upper = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.975))
    ax.fill_between(expected, lower, upper, color=style.GREY, alpha=0.18, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.GREY, linewidth=0.8)
    ax.scatter(expected, np.sort(residuals)[ranks - 1], s=9, color=style.BLUE, linewidths=0)
    ax.set(xlabel="Normal quantile", ylabel=_RESIDUAL)
    style.caption(ax, "Band: 95% at each point, if normal")


def _draw_pattern(ax: Axes, table: pd.DataFrame) -> None:
    shown = tables.thinned(table)
    style.zero_line(ax)
    ax.scatter(shown["link"], shown["residual"], color=style.BLUE, **style.dots(len(shown)))
    bins = _binned(table, "link")
    for probability, dashes in ((0.25, "--"), (0.5, "-"), (0.75, "--")):
        quartile = bins["residual"].quantile(probability)
        ax.plot(bins["link"].median(), quartile, dashes, color=style.VERMILION, linewidth=1.2, marker=".")
    ax.set(xlabel="Linear predictor", ylabel=_RESIDUAL)
    style.caption(ax, "Lines: quartiles within bins")


def _draw_martingales(ax: Axes, table: pd.DataFrame) -> None:
    shown, means = tables.thinned(table), _binned(table, "link")[["link", "martingale"]].mean()
    style.zero_line(ax)
    ax.scatter(shown["link"], shown["martingale"], color=style.BLUE, **style.dots(len(shown)))
    ax.plot(means["link"], means["martingale"], color=style.VERMILION, linewidth=1.2, marker=".")
    ax.set(xlabel="Linear predictor", ylabel="Martingale residual")
    style.caption(ax, "Line: means within bins")


def _draw_histogram(ax: Axes, residuals: Array) -> None:
    reach = max(3.5, np.abs(residuals).max())
    bins = int(np.clip(3.5 * residuals.size ** (1 / 3), 8, 60))
    ax.hist(
        residuals,
        bins,
        range=(-reach, reach),
        density=True,
        color=style.BLUE,
        alpha=0.45,
        edgecolor="white",
    )
    x = np.linspace(-reach, reach, 200)
    ax.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=style.GREY, linewidth=1.2)
    ax.set(xlabel=_RESIDUAL, ylabel="Density")
    style.caption(ax, "Curve: the standard normal")


def _draw_agreement(ax: Axes, table: pd.DataFrame, response: str) -> None:
    shown = tables.thinned(table)
    ends = [table["fitted"].min(), table["fitted"].max()]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8)
    ax.scatter(shown["fitted"], shown["observed"], color=style.BLUE, **style.dots(len(shown)))
    means = _binned(table, "fitted")[["fitted", "observed"]].mean()
    ax.plot(means["fitted"], means["observed"], "o", color=style.VERMILION, markersize=4.5)
    ax.set(xlabel=style.plain(f"Fitted {response}", 36), ylabel=style.plain(f"Observed {response}", 30))
    style.caption(ax, "Large dots: means within bins")


def _binned(table: pd.DataFrame, column: str) -> Any:
    """The rows in bins of nearly equal size along `column`, with ties kept together."""
    count = int(np.clip(len(table) ** (1 / 3), 2, 15))
    values = table[column].to_numpy()
    return table.groupby(np.searchsorted(np.quantile(values, np.arange(1, count) / count), values))
