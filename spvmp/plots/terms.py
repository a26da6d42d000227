"""Every term of a model on one figure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.plots import bands, groups, labels, style, surfaces, tables
from spvmp.plots.posterior import plot_posterior

if TYPE_CHECKING:
    from spvmp.api.fit_object import Fit


def plot_terms(
    fit: Fit, terms: str | Sequence[str] | None, marks: str, simultaneous: bool, level: float, ax: Axes | None
) -> Figure:
    """A panel for each chosen row of `fit.terms()`; a smooth's curves by level share one."""
    table, rows = fit.terms(), tables.marked_rows(fit, marks)
    table = table.loc[tables.chosen(terms, list(dict.fromkeys(table.index)), "terms")]
    if table.empty:
        return plot_posterior(fit, None, level, ax)
    # Working residuals are noise to the eye unless they are on the response's own scale.
    residuals = marks == "points" or (marks == "auto" and fit.link == "identity")
    painters = list(_Panels(fit, rows, residuals, simultaneous, level).painters(table))
    has_map = any(len(names) > 1 for names in table["variables"][table["kind"] == "smooth"])
    size = surfaces.SIZE if has_map and len(painters) > 1 else None
    axes = style.panels(len(painters), ax=ax, size=size)
    for paint, panel in zip(painters, axes, strict=True):
        paint(panel)
    return style.figure_of(axes[0])


@dataclass(frozen=True)
class _Panels:
    fit: Fit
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
            if len(smooths[0]["variables"]) > 1:
                yield partial(self.surface, smooths[0])
            elif style.MOST_KEYED_INSIDE < len(smooths) <= bands.MOST_KEYED:
                # Too many to tell apart in a small panel, but few enough for a panel each.
                yield from (partial(self.smooth, [smooth]) for smooth in smooths)
            else:
                yield partial(self.smooth, smooths)
        for _, term in terms[terms["kind"] == "fixed"].iterrows():
            yield partial(self.fixed, term)
        for name in terms.index[terms["kind"] == "group"]:
            for effects in groups.by_effect(self.fit.group_effects(name, level=self.level)).values():
                yield partial(groups.draw_ranked, effects=effects, group=name, level=self.level)

    def smooth(self, smooths: list[pd.Series], ax: Axes) -> None:
        first = smooths[0]
        (variable,), by = first["variables"], [first["by"]] if pd.notna(first["level"]) else []
        parts = [
            self.fit.term(str(s.name), simultaneous=self.simultaneous, level=self.level) for s in smooths
        ]
        table = self._stacked(parts, smooths, by)
        rows, heights = None if self.rows is None else tables.thinned(self.rows), None
        multiplies = pd.notna(first["by"]) and not by
        if rows is not None and self.residuals and first["predictor"] == "mean" and not multiplies:
            rows = self._stacked(
                [self.fit.partial_residuals(str(s.name), rows) for s in smooths], smooths, by
            )
            heights = rows["partial_residual"]
        if len(smooths) == 1 and by:
            rows = None if rows is None else tables.matching(rows, by, (first["level"],))
            by = []
        style.zero_line(ax)
        bands.draw_curves(ax, table, variable, by, rows, heights)
        ax.set_ylabel(style.plain(self._effect(first), 30))
        band = bands.describe(table, variable, by, self.level, self.simultaneous)
        style.caption(ax, _title(smooths), band)

    def surface(self, smooth: pd.Series, ax: Axes) -> None:
        name, rows = str(smooth.name), self.fit.data
        variables, rest = smooth["variables"][:2], smooth["variables"][2:]
        if rows is not None and pd.notna(smooth["level"]):
            rows = tables.matching(rows, [smooth["by"]], (smooth["level"],))
        isotropic = surfaces.is_isotropic(self.fit.terms().loc[[name]], variables)
        # A smooth of more than two variables is cut through the middle of the rest.
        middle = {other: self.fit.term(name, points=3)[other].unique()[1] for other in rest}
        table = self.fit.term(name, at=middle, points=40)
        surfaces.draw_surfaces(
            [ax],
            [(table, rows)],
            variables,
            self._effect(smooth),
            signed=True,
            to_scale=isotropic,
            dots=self.rows is not None,
        )
        style.caption(ax, _title([smooth]), labels.settings(middle, middle.values()))

    def fixed(self, term: pd.Series, ax: Axes) -> None:
        (variable,), scale = term["variables"], "link" if term["predictor"] == "mean" else "sigma"
        table = self.fit.curve(variable, scale=scale, simultaneous=self.simultaneous, level=self.level)
        by = list(table.attrs["by"])
        bands.draw_curves(ax, table, variable, by, None if self.rows is None else tables.thinned(self.rows))
        ax.set_ylabel(style.plain(labels.quantity(self.fit, scale), 30))
        style.caption(
            ax, bands.describe(table, variable, by, self.level, self.simultaneous), labels.held(table)
        )

    def _effect(self, smooth: pd.Series) -> str:
        """What a smooth's height measures."""
        target = labels.quantity(self.fit, "link") if smooth["predictor"] == "mean" else "log of sigma"
        multiplies = pd.notna(smooth["by"]) and pd.isna(smooth["level"])
        return f"Effect on {target}" + (f" per unit of {smooth['by']}" if multiplies else "")

    @staticmethod
    def _stacked(parts: list[pd.DataFrame], smooths: list[pd.Series], by: list[str]) -> pd.DataFrame:
        """The smooths' tables end to end, each with its level."""
        labelled = (
            part.assign(**dict.fromkeys(by, s["level"])) for part, s in zip(parts, smooths, strict=True)
        )
        return pd.concat(labelled, ignore_index=True)


def _title(smooths: list[pd.Series]) -> str:
    first = smooths[0]
    if len(smooths) > 1:
        return f"Smooths of {first['variables'][0]} by {first['by']}"
    return f"{first.name}, edf {first['edf']:.1f}"
