"""Curves with their bands, and the marks that show where the data lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from spvmp.arrays import Array
from spvmp.plots import style, tables
from spvmp.plots.scales import Levels, Scale, name_of, scale_of

# More bands than this hide one another, and more curves than this outgrow a key.
MOST_BANDS = len(style.PALETTE)
MOST_KEYED = 28
_RUG_HEIGHT = 0.025  # of the axes
# No simulated data are likely to share it, and so to line up with their own jitter.
_JITTER_SEED = 90_125


def draw_curves(
    ax: Axes,
    table: pd.DataFrame,
    variable: str,
    by: Sequence[str] = (),
    rows: pd.DataFrame | None = None,
    heights: pd.Series | None = None,
) -> None:
    """One curve for each level of `by`, over the data's `rows`: at their `heights`, or else as a rug."""
    scale = scale_of(table, variable)
    curves = tables.split(table, by)
    keyed, banded = len(curves) <= MOST_KEYED, len(curves) <= MOST_BANDS
    colours = style.colours(len(curves)) if keyed else [style.BLUE] * len(curves)
    handles = []
    for number, (curve, colour) in enumerate(zip(curves.values(), colours, strict=True)):
        x = scale.place(curve[variable])
        if isinstance(scale, Levels) or len(curve) == 1:
            handles.append(_draw_intervals(ax, x + _dodge(scale, number, len(curves)), curve, colour))
        elif banded:
            handles.append(draw_band(ax, x, curve, colour, style.DASHES[number % len(style.DASHES)]))
        else:
            handles += ax.plot(x, curve["mean"], color=colour, linewidth=0.9, alpha=1 if keyed else 0.4)
    if rows is not None:
        rows = tables.aligned(rows, table)
        # The categories of a response are no column of the rows.
        shades = dict(zip(curves, colours, strict=True)) if by and banded and set(by) <= set(rows) else {}
        _draw_rows(ax, rows, heights, scale, table[variable], by, shades)
    if isinstance(scale, Levels):
        ax.set_xlim(-0.5, len(scale.levels) - 0.5)
    scale.label(ax.xaxis)
    if by and keyed:
        labels = [", ".join(style.plain(value, 30) for value in key) for key in curves]
        title = style.plain(", ".join(name_of(table, name) for name in by), 30)
        # Among points, a key's own would pass for more of them.
        style.legend(ax, handles, labels, title, outside=isinstance(scale, Levels))


def draw_band(ax: Axes, x: Array, curve: pd.DataFrame, colour: Any, dashes: str = "-") -> Artist:
    """The posterior mean within its band."""
    order = np.argsort(x)
    mean, lower, upper = curve[["mean", "lower", "upper"]].to_numpy()[order].T
    ax.fill_between(x[order], lower, upper, color=colour, alpha=0.2, linewidth=0, zorder=2)
    return ax.plot(x[order], mean, color=colour, linestyle=dashes, linewidth=1.6, zorder=3)[0]


def _draw_intervals(ax: Axes, x: Array, curve: pd.DataFrame, colour: Any) -> Artist:
    ax.vlines(x, curve["lower"], curve["upper"], color=colour, linewidth=1.6, zorder=3)
    return ax.plot(x, curve["mean"], "o", color=colour, markersize=5.5, zorder=3)[0]


def _dodge(scale: Scale, number: int, count: int) -> float:
    """How far to move the `number`-th of `count` intervals that share a level."""
    return 0.6 * ((number + 0.5) / count - 0.5) if isinstance(scale, Levels) else 0.0


def _draw_rows(
    ax: Axes,
    rows: pd.DataFrame,
    heights: pd.Series | None,
    scale: Scale,
    grid: pd.Series,
    by: Sequence[str],
    shades: dict[tuple[Any, ...], Any],
) -> None:
    """The rows within the grid's range, in their own curve's colour if each curve has some."""
    x, ends = pd.Series(scale.place(rows[scale.name]), rows.index), scale.place(grid)
    slack = 1e-9 * np.ptp(ends)
    rows = rows[x.between(ends.min() - slack, ends.max() + slack)]
    parts = [(tables.matching(rows, by, key).index, colour) for key, colour in shades.items()]
    # Curves at chosen values of a number, such as temperature, have few rows of their own or none.
    counts = [len(index) for index, _ in parts]
    if not parts or not all(counts) or (heights is None and sum(counts) < len(rows) / 2):
        parts = [(rows.index, style.GREY)]
    if heights is None:
        if not isinstance(scale, Levels):
            _draw_rugs(ax, [(x[index].to_numpy(), colour) for index, colour in parts])
        return
    marks = style.dots(len(rows))
    if heights.isin([0, 1]).all():
        marks |= {"marker": "|", "s": 30, "linewidths": 0.7}
    for number, (index, colour) in enumerate(parts):
        places = x[index] + _dodge(scale, number, len(parts))
        if isinstance(scale, Levels):
            places += np.random.default_rng(_JITTER_SEED).uniform(-0.15, 0.15, len(index)) / len(parts)
        ax.scatter(places, heights[index], color=colour, zorder=1.5, **marks)


def _draw_rugs(ax: Axes, rugs: list[tuple[Array, Any]]) -> None:
    """A strip of ticks for each set of rows, in room made below the curves."""
    low, high = ax.get_ylim()
    if ax.get_autoscaley_on():
        ax.update_datalim([(0, low - _RUG_HEIGHT * (len(rugs) - 1) * (high - low))], updatex=False)
        ax.autoscale_view()
    for number, (x, colour) in enumerate(rugs):
        places = np.unique(x)
        ax.vlines(
            places,
            number * _RUG_HEIGHT,
            (number + 1) * _RUG_HEIGHT,
            transform=ax.get_xaxis_transform(),
            color=colour,
            linewidth=0.7,
            alpha=min(1.4 * style.dots(len(places))["alpha"], 1),
        )


def describe(table: pd.DataFrame, variable: str, by: Sequence[str], level: float, simultaneous: bool) -> str:
    """What `draw_curves` shows around the means, in words."""
    if isinstance(scale_of(table, variable), Levels):
        return f"{style.percent(level)} {'simultaneous' if simultaneous else 'credible'} intervals"
    count = len(tables.split(table, by))
    if count > MOST_BANDS:
        return f"Posterior means of {count:,} curves"
    kind = "simultaneous" if simultaneous else "pointwise"
    return f"{style.percent(level)} {kind} credible band{'s' * (count > 1)}"
