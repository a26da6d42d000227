"""Every term of a model on one figure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.plots import bands, groups, labels, style, surfaces, tables, uses
from spvmp.plots.posterior import plot_posterior
from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import use_logs
from spvmp.posterior.fitted import FittedModel
from spvmp.results.effects.curves import Options
from spvmp.results.effects.expressions import Expressions, with_columns
from spvmp.results.effects.terms import along_argument, sole_argument

_LOG_POINTS = 150


def plot_terms(
    fit: FitTables,
    model: FittedModel,
    terms: str | Sequence[str] | None,
    marks: str,
    simultaneous: bool,
    level: float,
    ax: Axes | None,
) -> Figure:
    """A panel for each chosen row of `fit.terms()`; a smooth's curves by level share one.

    The `model` gives the one table that `fit` does not: a smooth along an expression of several columns.
    """
    table, rows = fit.terms(), tables.marked_rows(fit, marks)
    table = table.loc[tables.chosen(terms, list(dict.fromkeys(table.index)), "terms")]
    if table.empty:
        return plot_posterior(fit, None, level, ax)
    # Working residuals are noise to the eye unless they are on the response's own scale.
    residuals = marks == "points" or (marks == "auto" and fit.link == "identity")
    painters = list(_Panels(fit, model, rows, residuals, simultaneous, level).painters(table))
    has_map = any(_is_surface(model, term) for _, term in table[table["kind"] == "smooth"].iterrows())
    size = surfaces.SIZE if has_map and len(painters) > 1 else None
    axes = style.panels(len(painters), ax=ax, size=size)
    for paint, panel in zip(painters, axes, strict=True):
        paint(panel)
    return style.figure_of(axes[0])


@dataclass(frozen=True)
class _Panels:
    fit: FitTables
    model: FittedModel
    rows: pd.DataFrame | None
    residuals: bool
    simultaneous: bool
    level: float

    def painters(self, terms: pd.DataFrame) -> Iterator[Callable[[Axes], None]]:
        """A function that draws each panel."""
        siblings: dict[Any, list[pd.Series]] = {}
        for name, term in terms[terms["kind"] == "smooth"].iterrows():
            shares = len(term["variables"]) == 1 and pd.notna(term["level"])
            key = (term["predictor"], term["variables"], term["by"]) if shares else name
            siblings.setdefault(key, []).append(term)
        for smooths in siblings.values():
            if _is_surface(self.model, smooths[0]):
                yield partial(self.surface, smooths[0])
            elif style.MOST_KEYED_INSIDE < len(smooths) <= bands.MOST_KEYED:
                # Too many to tell apart in a small panel, but few enough for a panel each.
                yield from (partial(self.smooth, [smooth]) for smooth in smooths)
            else:
                yield partial(self.smooth, smooths)
        fixed = terms[terms["kind"] == "fixed"]
        if self.model.family.categories:
            fixed = fixed.drop_duplicates("variables").assign(predictor="response")
        for _, term in fixed.iterrows():
            yield partial(self.fixed, term)
        for name in terms.index[terms["kind"] == "group"]:
            for effects in groups.by_effect(self.fit.group_effects(name, level=self.level)).values():
                yield partial(groups.draw_ranked, effects=effects, group=name, level=self.level)

    def smooth(self, smooths: list[pd.Series], ax: Axes) -> None:
        first = smooths[0]
        # A smooth of one expression of several columns is a curve along that expression.
        argument = sole_argument(self.model, str(first.name)) if len(first["variables"]) > 1 else None
        options = Options(None, "link", 0, self.simultaneous, self.level)
        own = self.model.design.variables[first["variables"][0]]
        logs = not argument and uses.is_smoothed_in_logs(self.model, own.name)
        at = {own.name: np.geomspace(own.low, own.high, _LOG_POINTS)} if logs else None
        parts = [
            along_argument(self.model, str(s.name), options)
            if argument
            else self.fit.term(str(s.name), at=at, simultaneous=self.simultaneous, level=self.level)
            for s in smooths
        ]
        (variable,) = parts[0].attrs["variables"]
        rows, heights = None if self.rows is None else tables.thinned(self.rows), None
        split = pd.notna(first["level"])
        multiplies = pd.notna(first["by"]) and not split
        if rows is not None and self.residuals and first["predictor"] == "mean" and not multiplies:
            # The residuals keep their rows' labels.
            residuals = (self.fit.partial_residuals(str(s.name), rows) for s in smooths)
            heights = pd.concat([each["partial_residual"] for each in residuals])
            rows = rows.loc[heights.index]
        if len(smooths) == 1 and split and rows is not None:
            rows = tables.matching(rows, [first["by"]], (first["level"],))
        if argument and rows is not None:
            positions = Expressions(self.model.design, (argument,), ()).read(argument, rows)
            rows = with_columns(rows, {argument.text: positions})
        table = parts[0] if len(smooths) == 1 else self._stacked(parts, smooths)
        by = table.attrs["by"]
        style.zero_line(ax)
        bands.draw_curves(ax, table, variable, by, rows, heights)
        if logs:
            use_logs(ax)
        ax.set_ylabel(style.plain(self._effect(first), 30))
        band = bands.describe(table, variable, by, self.level, self.simultaneous)
        style.caption(ax, _title(smooths), band, _cycle(table))

    def surface(self, smooth: pd.Series, ax: Axes) -> None:
        name, rows = str(smooth.name), self.fit.data
        variables, rest = smooth["variables"][:2], smooth["variables"][2:]
        if rows is not None and pd.notna(smooth["level"]):
            rows = tables.matching(rows, [smooth["by"]], (smooth["level"],))
        isotropic = surfaces.is_isotropic(self.fit.terms().loc[[name]], variables)
        # A smooth of more than two variables is cut through the middle of the rest.
        middle = {other: self._middle(name, other) for other in rest}
        table = self.fit.term(name, at=middle, points=40 if rest else None)
        surfaces.draw_surfaces(
            [ax],
            [(table, rows)],
            table.attrs["variables"][:2],
            self._effect(smooth),
            signed=True,
            to_scale=isotropic,
            dots=self.rows is not None,
        )
        style.caption(ax, _title([smooth]), labels.settings(middle, middle.values()), _cycle(table))

    def _middle(self, smooth: str, variable: str) -> Any:
        table = self.fit.term(smooth, points=3)
        values = table[table.attrs["renamed"].get(variable, variable)].drop_duplicates().sort_values()
        return values.iloc[len(values) // 2]

    def fixed(self, term: pd.Series, ax: Axes) -> None:
        (variable,), scale = term["variables"], "link" if term["predictor"] == "mean" else term["predictor"]
        # At one value of the variables that it interacts with, an effect would pass for the whole story.
        others = uses.partners(self.model, term["predictor"], variable)
        at = {name: values for name in (variable, *others) if (values := uses.two_values(self.model, name))}
        table = self.fit.curve(
            variable, by=others or None, at=at, scale=scale, simultaneous=self.simultaneous, level=self.level
        )
        if variable in at:
            uses.as_levels(table, variable)
        (variable,), by = table.attrs["variables"], table.attrs["by"]
        bands.draw_curves(ax, table, variable, by, None if self.rows is None else tables.thinned(self.rows))
        ax.set_ylabel(style.plain(labels.quantity(self.fit, scale), 30))
        style.caption(
            ax, bands.describe(table, variable, by, self.level, self.simultaneous), labels.held(table)
        )

    def _effect(self, smooth: pd.Series) -> str:
        """What a smooth's height measures."""
        name, family = smooth["predictor"], self.model.family
        target = labels.quantity(self.fit, "link" if name == "mean" else name)
        if name in family.parameters and family.parameter(name).link.name != "identity":
            target = f"{family.parameter(name).link.name} of {target}"
        multiplies = pd.notna(smooth["by"]) and pd.isna(smooth["level"])
        return f"Effect on {target}" + (f" per unit of {smooth['by']}" if multiplies else "")

    @staticmethod
    def _stacked(parts: list[pd.DataFrame], smooths: list[pd.Series]) -> pd.DataFrame:
        """The smooths' tables end to end, each with its level."""
        by = column = smooths[0]["by"]
        while column in parts[0]:
            column += " "
        table = pd.concat(parts, ignore_index=True)
        table[column] = [s["level"] for part, s in zip(parts, smooths, strict=True) for _ in part.index]
        table.attrs = parts[0].attrs | {"by": (column,), "renamed": parts[0].attrs["renamed"] | {by: column}}
        return table


def _is_surface(model: FittedModel, smooth: pd.Series) -> bool:
    return len(smooth["variables"]) > 1 and not sole_argument(model, str(smooth.name))


def _cycle(table: pd.DataFrame) -> str:
    return "one cycle" if table.attrs["periods"] else ""


def _title(smooths: list[pd.Series]) -> str:
    first = smooths[0]
    if len(smooths) > 1:
        return f"Smooths of {first['variables'][0]} by {first['by']}"
    return f"{first.name}, edf {first['edf']:.1f}"
