"""Fitted curves and contrasts, from the tables of `fit.curve` and `fit.contrast`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.errors import SpvmpError
from spvmp.plots import bands, style, surfaces, tables
from spvmp.plots.scales import Levels, scale_of
from spvmp.results.arguments import check_choice

if TYPE_CHECKING:
    from spvmp.api.fit_object import Fit

MARKS = ("auto", "points", "rug", "none")
_SUMMARIES = {
    "mean": "{}",
    "sd": "Posterior sd of {}",
    "lower": "Lower limit of {}",
    "upper": "Upper limit of {}",
}


@dataclass(frozen=True)
class _Request:
    """The options of `fit.curve` that a figure has to put into words."""

    scale: str = "response"
    derivative: int = 0
    simultaneous: bool = False
    level: float = 0.95

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> _Request:
        return cls(**{name: value for name, value in options.items() if hasattr(cls, name)})


def plot_curve(
    fit: Fit, variable: str | Sequence[str], marks: str, show: str, ax: Axes | None, options: dict[str, Any]
) -> Figure:
    """`fit.curve(variable, **options)`, over the observations where they are comparable with it."""
    check_choice("marks", marks, MARKS)
    table, request = fit.curve(variable, **options), _Request.among(options)
    comparable = request.derivative == 0 and quantity(fit, request.scale) == fit.response
    if marks == "points" and not comparable:
        raise SpvmpError(
            'The observations are on the scale of the response, and this curve is not. Use marks="rug".'
        )
    # With other variables held still, the observations would not scatter about the curve.
    if marks == "auto":
        marks = "points" if comparable and not table.attrs["held"] else "rug"
    label = quantity(fit, request.scale)
    return _draw(fit, table, request, label, marks, show, ax, signed=request.derivative > 0)


def plot_contrast(
    fit: Fit,
    variable: str | Sequence[str],
    between: Mapping[str, Sequence[Any]],
    show: str,
    ax: Axes | None,
    options: dict[str, Any],
) -> Figure:
    """`fit.contrast(variable, between, **options)`, against a line at zero."""
    table, request = fit.contrast(variable, between, **options), _Request.among(options)
    sides = [
        ", ".join(f"{name} = {style.written(pair[side])}" for name, pair in between.items())
        for side in (0, 1)
    ]
    label = f"difference in {quantity(fit, request.scale)}"
    return _draw(fit, table, request, label, "rug", show, ax, signed=True, lead=" minus ".join(sides))


def quantity(fit: Fit, scale: str) -> str:
    """What a curve on this scale measures."""
    if scale == "sigma":
        return "sigma"
    return (
        fit.response
        if scale == "response" or fit.link == "identity"
        else f"{fit.response} ({fit.link} scale)"
    )


def held(table: pd.DataFrame) -> str:
    """Where a curve's other variables are."""
    values = [f"{name} = {style.written(table[name].iloc[0], 4)}" for name in table.attrs["held"]]
    return f"at {', '.join(values)}" if values else ""


def _draw(
    fit: Fit,
    table: pd.DataFrame,
    request: _Request,
    label: str,
    marks: str,
    show: str,
    ax: Axes | None,
    *,
    signed: bool,
    lead: str = "",
) -> Figure:
    check_choice("show", show, _SUMMARIES)
    variables, by = list(table.attrs["variables"]), list(table.attrs["by"])
    if request.derivative:
        label = f"{'slope' if request.derivative == 1 else 'curvature'} of {label} along {variables[0]}"
    if label != quantity(fit, request.scale):
        label = label[0].upper() + label[1:]
    # Of a pair of variables, a factor cannot span a map: it gets a curve for each level.
    variables.sort(key=lambda name: isinstance(scale_of(table[name], name), Levels))
    if len(variables) == 2 and isinstance(scale_of(table[variables[1]], variables[1]), Levels):
        by.append(variables.pop())
    rows = fit.data
    if rows is not None:
        rows = rows.reset_index(drop=True)

    if len(variables) == 2:
        parts = tables.split(table, by)
        axes = style.panels(len(parts), ax=ax, size=surfaces.SIZE if by else None)
        surfaces.draw_surfaces(
            axes,
            [(part, None if marks == "none" else _rows_of(rows, by, key)) for key, part in parts.items()],
            variables,
            _SUMMARIES[show].format(label),
            column=show,
            signed=signed and show != "sd",
            to_scale=surfaces.is_isotropic(fit.terms(), variables),
        )
        for panel, key in zip(axes, parts, strict=True):
            levels = ", ".join(
                f"{name} = {style.written(value)}" for name, value in zip(by, key, strict=True)
            )
            style.caption(panel, lead, levels, held(table))
        return style.figure_of(axes[0])

    if show != "mean":
        raise SpvmpError("show= chooses what a map of two variables displays. A curve has its band already.")
    ax = style.single(ax)
    if signed:
        style.zero_line(ax)
    rows = None if rows is None or marks == "none" else tables.thinned(rows)
    heights = tables.observed(fit, rows) if rows is not None and marks == "points" else None
    bands.draw_curves(ax, table, variables[0], by, rows, heights)
    ax.set_ylabel(style.plain(label, 40))
    band = bands.describe(table, variables[0], by, request.level, request.simultaneous)
    style.caption(ax, lead, band, held(table))
    return style.figure_of(ax)


def _rows_of(rows: pd.DataFrame | None, by: Sequence[str], key: tuple[Any, ...]) -> pd.DataFrame | None:
    """The rows behind one of several maps, or all the rows if `key` is a value that none has."""
    if rows is None:
        return None
    own = tables.matching(rows, by, key)
    return own if len(own) else rows
