"""Marginal means, and forest plots of comparisons and of parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.errors import SpvmpError
from spvmp.plots import bands, labels, style, tables
from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import name_of, use_logs

# A number that is set to more values than this is drawn as a curve.
_MOST_LEVELS = 10
_MOST_ROWS = 80
_MEASURES = {"difference": "Difference in {}", "ratio": "Ratio of {}", "odds_ratio": "Odds ratio of {}"}


def plot_means(fit: FitTables, by: str | Sequence[str], ax: Axes | None, options: dict[str, Any]) -> Figure:
    """`fit.marginal_means(by, **options)` along the first variable, with a colour for each of the rest."""
    table = fit.marginal_means(by, **options)
    if not table.attrs["by"]:
        raise SpvmpError('There is only one mean to draw. Name a variable, as in plot_means("treatment").')
    variable, *others = table.attrs["by"]
    table.attrs["factors"] = (variable,) * (table[variable].nunique() <= _MOST_LEVELS)
    ax = style.single(ax)
    bands.draw_curves(ax, table, variable, others)
    ax.set_ylabel(style.plain(labels.quantity(fit, options.get("scale", "response")), 40))
    band = bands.describe(table, variable, others, options.get("level", 0.95), False)
    style.caption(ax, f"Marginal means {_over(options)}", band)
    return style.figure_of(ax)


def plot_comparisons(fit: FitTables, variable: str, ax: Axes | None, options: dict[str, Any]) -> Figure:
    """`fit.comparisons(variable, **options)`, against a line at no effect."""
    table = fit.comparisons(variable, **options)
    measure, by = options.get("measure", "difference"), table.attrs["by"]
    names = [
        f"{style.written(level)} {'−' if measure == 'difference' else '/'} {style.written(versus)}"
        + f"  ({labels.settings([name_of(table, name) for name in by], key)})" * bool(by)
        for level, versus, *key in table[["level", "versus", *by]].itertuples(index=False)
    ]
    ax = _forest(table, names, measure != "difference", ax)
    ax.set_xlabel(
        style.plain(_MEASURES[measure].format(labels.quantity(fit, options.get("scale", "response"))), 50)
    )
    ax.set_ylabel(style.plain(variable, 30))
    kind = "simultaneous" if options.get("simultaneous") else "credible"
    style.caption(ax, f"{style.percent(options.get('level', 0.95))} {kind} intervals", _over(options))
    return style.figure_of(ax)


def plot_parameters(
    fit: FitTables,
    effects: Sequence[str],
    parameters: str | Sequence[str] | None,
    exponentiate: bool,
    level: float,
    ax: Axes | None,
) -> Figure:
    """The chosen rows of `fit.parameters()`, or else the fixed `effects` that are not baselines."""
    table = fit.parameters(level=level, exponentiate=exponentiate)
    if parameters is None:
        fixed = list(table.index[: len(effects)])
        slopes = [name for name in fixed if not (name.endswith("Intercept") or name.startswith("threshold["))]
        parameters = slopes or fixed or None
    table = table.loc[tables.chosen(parameters, list(table.index), "parameters")]
    ax = _forest(table, list(table.index), exponentiate, ax)
    ratio = {"logit": "Odds ratio", "cloglog": "Hazard ratio"}.get(fit.link, "Ratio")
    ax.set_xlabel(ratio if exponentiate else "Coefficient")
    style.caption(ax, f"Posterior means and {style.percent(level)} credible intervals")
    return style.figure_of(ax)


def _over(options: dict[str, Any]) -> str:
    over = options.get("over", "data")
    return f"over the {over}" if isinstance(over, str) else "over the rows given"


def _forest(table: pd.DataFrame, names: Sequence[str], ratios: bool, ax: Axes | None) -> Axes:
    count = len(table)
    if count > _MOST_ROWS:
        raise SpvmpError(f"This plot has {count:,} rows, and a figure holds {_MOST_ROWS}. Choose fewer.")
    ax, places = style.single(ax, (style.SINGLE[0] + 0.8, 1.3 + 0.28 * count)), np.arange(count)
    ax.axvline(float(ratios), color=style.GREY, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)
    ax.hlines(places, table["lower"], table["upper"], color=style.BLUE, linewidth=1.6)
    ax.plot(table["mean"], places, "o", color=style.BLUE, markersize=5.5)
    if ratios and (table["lower"] > 0).all():
        use_logs(ax)
    ax.set_yticks(places, [style.shortened(name, 50) for name in names])
    ax.set_ylim(count - 0.5, -0.5)
    return ax
