"""Fitted curves and contrasts, from the tables of `fit.curve` and `fit.contrast`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.arguments import check_choice
from spvmp.errors import SpvmpError
from spvmp.plots import bands, labels, style, surfaces, tables, uses
from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import Levels, name_of, scale_of, use_logs
from spvmp.posterior.fitted import FittedModel

_SHOWN = {
    "mean": "{}",
    "sd": "Posterior sd of {}",
    "lower": "Lower limit of {}",
    "upper": "Upper limit of {}",
}
_DERIVATIVES = ("{0}", "Slope of {0} along {1}", "Second derivative of {0} along {1}")


def plot_curve(
    fit: FitTables,
    model: FittedModel,
    variable: str | Sequence[str],
    marks: str,
    show: str,
    ax: Axes | None,
    options: dict[str, Any],
) -> Figure:
    """`fit.curve(variable, **options)`, over the observations where they are comparable with it."""
    at, values = options.get("at") or {}, uses.two_values(model, variable)
    if (
        values
        and isinstance(at, Mapping)
        and variable not in at
        and not {"points", "derivative"} & set(options)
    ):
        options = options | {"at": {**at, variable: values}}
        table = fit.curve(variable, **options)
        uses.as_levels(table, str(variable))
    else:
        table = fit.curve(variable, **options)
    label = _label(fit, table, options)
    comparable = label == labels.quantity(fit, "response") and not fit.target.endswith("categories")
    if marks == "points" and not comparable:
        raise SpvmpError(
            'The observations are on the scale of the response, but this curve is not. Use marks="rug".'
        )
    # With other variables held still, the observations would not scatter about the curve.
    points = marks == "points" or (marks == "auto" and comparable and not table.attrs["held"])
    signed = bool(options.get("derivative"))
    logs = isinstance(variable, str) and uses.is_smoothed_in_logs(model, variable)
    return _Plot(fit, table, options, label, tables.marked_rows(fit, marks), points, signed, logs=logs).draw(
        show, ax
    )


def plot_contrast(
    fit: FitTables,
    variable: str | Sequence[str],
    between: Mapping[str, Sequence[Any]],
    show: str,
    ax: Axes | None,
    options: dict[str, Any],
) -> Figure:
    """`fit.contrast(variable, between, **options)`, against a line at zero."""
    table = fit.contrast(variable, between, **options)
    lead = " minus ".join(labels.settings(between, side) for side in zip(*between.values(), strict=True))
    label, rows = _label(fit, table, options, "difference in "), tables.marked_rows(fit, "auto")
    return _Plot(fit, table, options, label[0].upper() + label[1:], rows, signed=True, lead=lead).draw(
        show, ax
    )


def _label(fit: FitTables, table: pd.DataFrame, options: Mapping[str, Any], prefix: str = "") -> str:
    measured = prefix + labels.quantity(fit, options.get("scale", "response"))
    return _DERIVATIVES[options.get("derivative", 0)].format(
        measured, name_of(table, table.attrs["variables"][0])
    )


@dataclass(frozen=True)
class _Plot:
    """A curve's table and its `options`. Zero matters if it is `signed`; `lead` opens the caption."""

    fit: FitTables
    table: pd.DataFrame
    options: Mapping[str, Any]
    label: str
    rows: pd.DataFrame | None
    points: bool = False
    signed: bool = False
    lead: str = ""
    logs: bool = False

    def draw(self, show: str, ax: Axes | None) -> Figure:
        check_choice("show", show, _SHOWN)
        variables, by = self.table.attrs["variables"], self.table.attrs["by"]
        factors = [name for name in variables if isinstance(scale_of(self.table, name), Levels)]
        if len(variables) == 2 and not factors:
            return self._maps(variables, by, show, ax)
        if show != "mean":
            raise SpvmpError(
                "show= chooses what a map of two variables displays. A curve has its band already."
            )
        # A factor cannot span a map, so in a pair it gets a curve for each level.
        along, *others = sorted(variables, key=lambda name: name in factors)
        return self._curves(along, [*others, *by], style.single(ax))

    def _curves(self, variable: str, by: Sequence[str], ax: Axes) -> Figure:
        if self.signed:
            style.zero_line(ax)
        rows = None if self.rows is None else tables.thinned(self.rows)
        heights = tables.observed(self.fit, rows) if rows is not None and self.points else None
        bands.draw_curves(ax, self.table, variable, by, rows, heights)
        if self.logs:
            use_logs(ax)
        ax.set_ylabel(style.plain(self.label, 40))
        level, simultaneous = self.options.get("level", 0.95), self.options.get("simultaneous", False)
        style.caption(
            ax,
            self.lead,
            bands.describe(self.table, variable, by, level, simultaneous),
            labels.held(self.table),
        )
        return style.figure_of(ax)

    def _maps(self, variables: Sequence[str], by: Sequence[str], show: str, ax: Axes | None) -> Figure:
        parts, rows = tables.split(self.table, by), self.fit.data
        names, splits = ([name_of(self.table, name) for name in each] for each in (variables, by))
        axes = style.panels(len(parts), ax=ax, size=surfaces.SIZE if by else None)
        surfaces.draw_surfaces(
            axes,
            [(part, _behind(rows, splits, key)) for key, part in parts.items()],
            variables,
            _SHOWN[show].format(self.label),
            column=show,
            signed=self.signed and show != "sd",
            to_scale=surfaces.is_isotropic(self.fit.terms(), names),
            dots=self.rows is not None,
        )
        for panel, key in zip(axes, parts, strict=True):
            style.caption(panel, self.lead, labels.settings(splits, key), labels.held(self.table))
        return style.figure_of(axes[0])


def _behind(rows: pd.DataFrame | None, by: Sequence[str], key: tuple[Any, ...]) -> pd.DataFrame | None:
    """The rows behind one of several maps, or all the rows if `key` is a value that none has."""
    if rows is None:
        return None
    own = tables.matching(rows, by, key)
    return own if len(own) else rows
