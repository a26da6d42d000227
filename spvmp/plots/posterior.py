"""Plots of a fit as a whole: its parameters' densities, its lower bound, and its rank among others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage, special

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.plots import style, tables
from spvmp.plots.protocol import FitTables

_DRAWS = 40_000
_BINS = 400


def plot_posterior(
    fit: FitTables, parameters: str | Sequence[str] | None, level: float, ax: Axes | None
) -> Figure:
    """A density for each chosen row of `fit.parameters()`, with its interval shaded and its mean marked."""
    table = fit.parameters(level=level)
    names = tables.chosen(parameters, list(table.index), "parameters")
    draws = fit.draws(_DRAWS, seed=0)
    axes = style.panels(len(names), ax=ax, size=(2.7, 1.9) if len(names) > 1 else None)
    for panel, name in zip(axes, names, strict=True):
        x, height = density(draws[name].to_numpy())
        mean, lower, upper = table.loc[name, ["mean", "lower", "upper"]]
        inside = np.linspace(lower, upper, _BINS)
        panel.fill_between(inside, np.interp(inside, x, height), color=style.BLUE, alpha=0.22, linewidth=0)
        panel.plot(x, height, color=style.BLUE)
        if x[0] <= mean <= x[-1]:
            panel.vlines(mean, 0, np.interp(mean, x, height), color=style.BLUE, linewidth=1)
        panel.set(xlabel=style.plain(name, 32), yticks=[], ylim=(0, 1.08 * height.max()))
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        panel.spines["left"].set_visible(False)
    style.caption(axes[0], f"Shaded: {style.percent(level)} interval; line: mean")
    return style.figure_of(axes[0])


def density(draws: Array) -> tuple[Array, Array]:
    """A kernel estimate over the bulk of the draws.

    It is reflected at the extreme draws, so a standard deviation that piles up at zero neither spills
    below zero nor seems to avoid it.
    """
    low, first, median, third, high = np.quantile(draws, special.ndtr([-3.3, -0.6745, 0, 0.6745, 3.3]))
    spread = max(third - first, np.spacing(abs(third)) * _BINS)
    low, high = max(low, first - 6 * spread), min(high, third + 6 * spread)
    ends = max(draws.min(), low - spread), min(draws.max(), high + spread)
    counts, edges = np.histogram(draws, _BINS, ends)
    step = edges[1] - edges[0]
    # The steeper side sets the bandwidth, or a skewed density would lose its peak.
    bandwidth = max(0.33 * min(median - first, third - median), step)
    smoothed = ndimage.gaussian_filter1d(counts / (draws.size * step), bandwidth / step, mode="reflect")
    centres = edges[:-1] + step / 2
    bulk = (low <= centres) & (centres <= high)
    return centres[bulk], smoothed[bulk]


def plot_elbo(fit: FitTables, ax: Axes | None) -> Figure:
    """The lower bound after each sweep of message passing."""
    bound = fit.elbo
    ax = style.single(ax)
    ax.plot(
        np.arange(1, bound.size + 1), bound, color=style.BLUE, marker="o" if bound.size <= 60 else "", ms=3.5
    )
    ax.set(xlabel="Sweep", ylabel="Lower bound on the log marginal likelihood")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    style.caption(ax, f"{'Converged' if fit.converged else 'Not converged'} at sweep {bound.size}")
    return style.figure_of(ax)


def plot_compare(comparison: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each fit's score against the best one's, from the table that `spvmp.compare` returns."""
    if not (isinstance(comparison, pd.DataFrame) and {"difference", "difference_se"} <= {*comparison}):
        raise SpvmpError("plot_compare draws the table that spvmp.compare returns: pass it compare(fits).")
    count = len(comparison)
    ax = style.single(ax, (style.SINGLE[0], 1.3 + 0.35 * count))
    places, gap, error = np.arange(count), comparison["difference"], comparison["difference_se"]
    style.zero_line(ax, vertical=True)
    for multiple, thickness in ((2, 1), (1, 3)):
        ax.hlines(
            places, gap - multiple * error, gap + multiple * error, color=style.BLUE, linewidth=thickness
        )
    ax.plot(gap, places, "o", color=style.BLUE, markerfacecolor="white", markeredgewidth=1.5)
    ax.set_yticks(places, [style.plain(name, 30) for name in comparison.index])
    ax.set(ylim=(count - 0.5, -0.5), xlabel="Leave-one-out log score, relative to the best")
    style.caption(ax, "Bars: one and two standard errors of the difference")
    return style.figure_of(ax)
