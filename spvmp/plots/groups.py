"""Groups: their effects in rank order, and each one's curve over its own data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.errors import SpvmpError
from spvmp.plots import bands, style, tables
from spvmp.plots.scales import Levels, scale_of
from spvmp.results.arguments import check_choice

if TYPE_CHECKING:
    from spvmp.api.fit_object import Fit

_MOST_NAMED = 60
_MOST_RANKED = 400
_MOST_PANELS = 24
_POINTS = 40


def plot_groups(
    fit: Fit, group: str | None, effects: str | Sequence[str] | None, level: float, ax: Axes | None
) -> Figure:
    """A panel for each effect in `fit.group_effects(group)`."""
    group = _grouping(fit, group).name
    parts = by_effect(fit.group_effects(group, level=level))
    names = tables.chosen(effects, list(parts), "effects")
    count = len(parts[names[0]])
    height = max(1.1 + 0.15 * count, 2.6) if count <= _MOST_NAMED else style.SINGLE[1]
    axes = style.panels(len(names), ax=ax, size=(style.PANEL[0] if len(names) > 1 else 4.8, height))
    for panel, name in zip(axes, names, strict=True):
        draw_ranked(panel, parts[name], group, level)
    return style.figure_of(axes[0])


def by_effect(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table of `fit.group_effects`, split by the effect's name."""
    return {name: part for (name,), part in tables.split(table, ["effect"]).items()}


def draw_ranked(ax: Axes, effects: pd.DataFrame, group: str, level: float) -> None:
    """One effect's intervals from the lowest group to the highest, named if the names fit."""
    count = len(effects)
    places = np.unique(np.linspace(0, count - 1, min(count, _MOST_RANKED)).round().astype(int))
    shown, ranks = effects.sort_values("mean").iloc[places], places + 1
    inches = style.inches(ax)[1]
    named = count <= min(_MOST_NAMED, 9 * inches)
    style.zero_line(ax, vertical=True)
    ax.hlines(
        ranks, shown["lower"], shown["upper"], color=style.BLUE, alpha=0.8 if named else 0.35, linewidth=1
    )
    ax.plot(shown["mean"], ranks, "o", color=style.BLUE, markersize=4 if named else 2)
    if named:
        ax.set_yticks(ranks, [style.shortened(label) for label in shown["group"]])
        ax.set_ylim(0.3, count + 0.7)
    ax.set_ylabel(style.plain(group if named else f"Rank of {group}", 30))
    ax.set_xlabel(style.plain(f"{effects['effect'].iloc[0]}: departure from the population", 40))
    sample = f"{len(shown)} of {count:,} groups, evenly spaced in rank" if len(shown) < count else ""
    style.caption(ax, f"{style.percent(level)} credible intervals", sample)


def plot_group_curves(
    fit: Fit, variable: str, group: str | None, labels: Any, level: float, ax: Axes | None
) -> Figure:
    """A panel for each group: `fit.predict` along `variable`, with and without the group's effects."""
    grouping, rows = _grouping(fit, group), fit.data
    if rows is None:
        raise SpvmpError(
            "This fit holds no rows to draw the groups' curves over. "
            "Save it with data=True, or use plot_curve(variable, by=group)."
        )
    rows, terms = rows.reset_index(drop=True), fit.terms()
    predictors = list(dict.fromkeys(name for names in terms["variables"] for name in names))
    check_choice("variable", variable, predictors)
    scale = scale_of(fit.curve(variable, points=2)[variable], variable)
    members, total = _members(rows, list(grouping["by"]), labels)
    heights = tables.observed(fit, pd.concat(members.values()))
    paths = [_path(own, variable, fit, isinstance(scale, Levels)) for own in members.values()]
    grid = pd.concat(paths, keys=range(len(paths)))
    own_curves = fit.predict(grid.reset_index(drop=True), level=level).set_axis(grid.index)
    population = fit.predict(grid.reset_index(drop=True), groups=False)["mean"].set_axis(grid.index)

    several = len(members) > 1
    axes = style.panels(
        len(members), ax=ax, size=(1.6, 1.5) if len(members) > 4 else None, across=6, shared=True
    )
    for number, (panel, (key, own)) in enumerate(zip(axes, members.items(), strict=True)):
        x = scale.place(paths[number][variable])
        order = np.argsort(x)
        panel.plot(x[order], population.loc[number].to_numpy()[order], "--", color=style.GREY, linewidth=0.9)
        bands.draw_band(panel, x, own_curves.loc[number], style.BLUE)
        panel.scatter(
            scale.place(own[variable]),
            heights[own.index],
            color="black",
            zorder=4,
            **style.dots(4 * len(own)),
        )
        scale.label(panel.xaxis)
        panel.set_ylabel(style.plain(fit.response, 40))
        panel.set_title(style.shortened(key), fontsize="small", pad=3)
    sample = f"{len(members)} of {total:,} groups; " if labels is None and len(members) < total else ""
    key = f"{grouping.name}: {sample}{style.percent(level)} credible bands; dashed: no group effects"
    if several:
        style.label_once(axes, key)
    else:
        axes[0].set_title("")
        style.caption(
            axes[0], f"{grouping.name} = {style.written(next(iter(members)))}", key.split(": ", 1)[1]
        )
    return style.figure_of(axes[0])


def _grouping(fit: Fit, group: str | None) -> pd.Series:
    """The grouping factor's row of `fit.terms()`."""
    terms = fit.terms()
    groupings = terms[terms["kind"] == "group"]
    if groupings.empty:
        raise SpvmpError("This model has no group terms, such as (1 | id), to draw.")
    if group is None and len(groupings) == 1:
        return groupings.iloc[0]
    return groupings.loc[check_choice("group", group, groupings.index)]


def _members(rows: pd.DataFrame, columns: list[str], labels: Any) -> tuple[dict[Any, pd.DataFrame], int]:
    """The rows of the groups asked for, or else of an even spread of groups; and how many there are."""
    groups = rows[columns].drop_duplicates()
    if labels is None:
        places = np.unique(np.linspace(0, len(groups) - 1, _MOST_PANELS).round().astype(int))
        keys = list(groups.iloc[places].itertuples(index=False, name=None))
    else:
        wanted = [labels] if isinstance(labels, tuple) and len(columns) > 1 else tables.listed(labels)
        keys = [label if isinstance(label, tuple) else (label,) for label in wanted]
    if not keys:
        raise SpvmpError("labels is empty, so there is nothing to draw.")
    members = {}
    for key in keys:
        if len(key) != len(columns) or (own := tables.matching(rows, columns, key)).empty:
            example = next(groups.itertuples(index=False, name=None))
            given, known = (label if len(label) > 1 else label[0] for label in (key, example))
            raise SpvmpError(f"{':'.join(columns)} has no group {given!r}. Its labels look like {known!r}.")
        members[key] = tables.thinned(own)
    return members, len(groups)


def _path(own: pd.DataFrame, variable: str, fit: Fit, discrete: bool) -> pd.DataFrame:
    """Rows that trace one group's curve: a fine grid, unless other predictors change along the way."""
    others = [name for name in fit.curve(variable, points=2).attrs["held"] if name in own]
    if discrete or own[variable].nunique() < 2 or (own[others].nunique() > 1).any():
        return own
    first, last = own[variable].min(), own[variable].max()
    grid = own.iloc[[0] * _POINTS].copy()
    grid[variable] = [first + (last - first) * share for share in np.linspace(0, 1, _POINTS)]
    return grid
