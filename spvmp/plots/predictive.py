"""The responses beside those that the model simulates, in a form that suits the family."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.plots import labels, style, tables
from spvmp.plots.protocol import FitTables
from spvmp.posterior.fitted import FittedModel, frequencies, take
from spvmp.results.averages.population import systematic_sample

_SIMULATIONS, _CURVES = 400, 40
_MOST_BARS, _BINS = 40, 300


def plot_predictive(fit: FitTables, model: FittedModel, data: Any, seed: Any, ax: Axes | None) -> Figure:
    """From `fit.simulate`: densities, a rootogram of counts or categories, or the calibration of chances."""
    rows, family = model.observed(data), model.family
    if family.bounds:
        raise SpvmpError(
            "Simulated responses are not censored, so they cannot be drawn beside these. Use checks() or "
            "plot_diagnostics(), which allow for the censoring."
        )
    count = min(max(round(frequencies(rows).sum()), 1), tables.MOST_POINTS)
    rows = take(rows, systematic_sample(frequencies(rows), count))
    simulated, ax = fit.simulate(_SIMULATIONS, rows.frame, seed=seed), style.single(ax)
    if family.binary:
        chances = fit.predict(rows.frame)["mean"].to_numpy()
        _draw_calibration(ax, chances, rows.response, simulated, rows.known.get("trials", np.ones(count)))
        quantity = labels.quantity(fit, "response")
        ax.set(xlabel=style.plain(f"Predicted {quantity}", 50), ylabel="Observed share")
    else:
        if family.discrete:
            _draw_rootogram(ax, rows.response, simulated, model.design.outcomes if family.categories else [])
        else:
            _draw_densities(ax, rows.response, simulated, family.atoms)
        ax.set_xlabel(style.plain(fit.response, 50))
    return style.figure_of(ax)


def _draw_calibration(ax: Axes, chances: Array, y: Array, simulated: Array, trials: Array) -> None:
    count = int(np.clip(len(y) ** (1 / 3), 4, 12))
    edges = np.quantile(chances, np.arange(1, count) / count)
    members = pd.get_dummies(np.searchsorted(edges, chances)[trials > 0]).to_numpy(float)
    totals = np.vstack([trials, chances * trials, y, simulated])[:, trials > 0] @ members
    predicted, observed, *rest = totals[1:] / totals[0]
    ends = [min(predicted.min(), observed.min()), max(predicted.max(), observed.max())]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8)
    band = ax.vlines(
        predicted, *np.quantile(rest, [0.025, 0.975], axis=0), color=style.BLUE, alpha=0.45, linewidth=5
    )
    (dots,) = ax.plot(predicted, observed, "o", color="black", markersize=4.5)
    style.legend(ax, [dots, band], ["observed", "95% of simulations"])
    style.caption(ax, "Rows in bins of their predicted probability")


def _draw_rootogram(ax: Axes, y: Array, simulated: Array, categories: list[Any]) -> None:
    """Kleiber and Zeileis's (2016) standing form. The last bar takes in all the larger counts."""
    low = 0 if categories else min(y.min(), np.quantile(simulated, 0.001, method="lower"))
    high = len(categories) - 1 if categories else max(np.quantile(y, 0.99), np.quantile(simulated, 0.99), 1)
    # Single counts show an excess of zeros, which bins would hide.
    high = min(high, low + _MOST_BARS) if np.quantile(y, 0.9) < low + _MOST_BARS and not categories else high
    width = 1 if categories else max(np.ceil((high - low) / _MOST_BARS), 1)
    starts = np.arange(low, np.ceil(high) + 1, width)
    places = np.clip((np.vstack([y, simulated]) - low) // width, 0, len(starts) - 1).astype(int)
    observed, *rest = (np.bincount(each, minlength=len(starts)) for each in places)
    x, colour = starts + (width - 1) / 2, style.BLUE
    bars = ax.bar(x, observed, 0.85 * width, color=style.GREY, alpha=0.3)
    ax.vlines(x, *np.quantile(rest, [0.025, 0.975], axis=0), color=colour, linewidth=1.4)
    (dots,) = ax.plot(x, np.mean(rest, axis=0), "o", color=colour, markersize=4)
    ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    ax.set_ylim(0, 1.1 * max(observed.max(), np.quantile(rest, 0.975, axis=0).max()))
    ax.set_ylabel("Rows (square-root scale)")
    if categories:
        ax.set_xticks(x, [style.shortened(each) for each in categories])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax, [bars[0], dots], ["observed", "simulated, with 95% range"], outside=bool(categories))
    style.caption(ax, "Rootogram", "" if categories else f"the last bar is {starts[-1]:,.0f} or more")


def _draw_densities(ax: Axes, y: Array, simulated: Array, atoms: tuple[float, ...]) -> None:
    """Values that have a probability of their own are left out of the curves, and counted above them."""
    own, *others = (each[~np.isin(each, atoms)] for each in (y, *simulated[:_CURVES]))
    pooled = np.concatenate([own, *others])
    first, third = np.quantile(own if len(own) else pooled, [0.25, 0.75])
    bandwidth = 0.67 * ((third - first) or pooled.std()) * max(len(own), 1) ** -0.2
    low, high = np.quantile(pooled, [0.002, 0.998])
    low, high = np.quantile([low, high, *np.quantile(own if len(own) else pooled, [0.005, 0.995])], [0, 1])
    # The estimate is reflected where all the values end, as they do at the edge of the family's range.
    ends = max(low - 2 * bandwidth, pooled.min()), min(high + 2 * bandwidth, pooled.max())
    edges = np.linspace(*ends, _BINS + 1)
    step = edges[1] - edges[0]

    def curve(values: Array, **look: Any) -> Any:
        heights = np.histogram(values, edges)[0] / (len(y) * step)
        return ax.plot(edges[1:] - step / 2, ndimage.gaussian_filter1d(heights, bandwidth / step), **look)[0]

    lines = [curve(each, color=style.BLUE, alpha=0.2, linewidth=0.8) for each in others]
    style.legend(ax, [curve(own, color="black", linewidth=1.8), lines[0]], ["observed", "simulated"])
    ax.set(ylabel="Density", ylim=(0, None))
    shares = (
        f"at {atom:g}: {(y == atom).mean():.1%} observed, {(simulated == atom).mean():.1%} simulated"
        for atom in atoms
    )
    style.caption(ax, f"{len(others)} simulated data sets", *shares)
