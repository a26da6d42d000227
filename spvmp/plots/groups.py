"""Groups: their effects in rank order, and each one's curve over its own data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.arguments import check_choice
from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.plots import bands, style, tables
from spvmp.plots.labels import quantity
from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import name_of, scale_of
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.marginals import SUMMARIES
from spvmp.results.effects import curves

_MOST_NAMED = 60
_MOST_RANKED = 400
_MOST_PANELS = 24


def plot_groups(
    fit: FitTables, group: str | None, effects: str | Sequence[str] | None, level: float, ax: Axes | None
) -> Figure:
    """A panel for each effect in `fit.group_effects(group)`."""
    group = _grouping(fit, group).name
    parts = by_effect(fit.group_effects(group, level=level))
    names = tables.chosen(effects, list(parts), "effects")
    count = len(parts[names[0]])
    height = max(1.2 + 0.17 * count, 2.6) if count <= _MOST_NAMED else style.SINGLE[1]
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
    named = count <= min(_MOST_NAMED, 11 * inches)
    style.zero_line(ax, vertical=True)
    ax.hlines(
        ranks,
        shown["lower"],
        shown["upper"],
        color=style.BLUE,
        alpha=0.8 if named else min(0.35, 50 / len(shown)),
        linewidth=1,
    )
    ax.plot(shown["mean"], ranks, "o", color=style.BLUE, markersize=4 if named else 2)
    if named:
        ax.set_yticks(ranks, [style.shortened(label) for label in shown["group"]])
        ax.tick_params(axis="y", labelsize=min(8.3, 60 * inches / count))
        ax.set_ylim(0.3, count + 0.7)
    else:
        ax.locator_params(axis="y", integer=True)
    ax.set_ylabel(style.plain(group if named else f"Rank of {group}", 30))
    ax.set_xlabel(style.plain(f"Group effect: {effects['effect'].iloc[0]}", 36))
    sample = f"{len(shown)} of {count:,} groups, even in rank" if len(shown) < count else ""
    style.caption(ax, f"{style.percent(level)} credible intervals", sample)


def plot_group_curves(
    fit: FitTables,
    model: FittedModel,
    variable: str,
    group: str | None,
    labels: Any,
    level: float,
    ax: Axes | None,
) -> Figure:
    """A panel for each group: its `fit.curve` over its rows, beside the curve without group effects.

    The `model` gives the one table that `fit` does not: a curve held at a group's own typical values.
    """
    grouping, rows = _grouping(fit, group), tables.required_rows(fit)
    check_choice("variable", variable, [name for name in rows if name not in grouping["by"]])
    members, total = _members(rows, list(grouping["by"]), labels)
    categories = fit.target.endswith("categories")
    size, across = ((1.5, 1.4), 6) if len(members) > 9 else ((2.4, 2.0), 3)
    axes = style.panels(
        len(members), ax=ax, size=size if len(members) > 1 else None, across=across, shared=True
    )
    varying: dict[str, None] = {}
    for panel, own in zip(axes, members.values(), strict=True):
        curve = _own_curve(fit, model, variable, own, level)
        held = [name_of(curve, name) for name in curve.attrs["held"]]
        varying |= {name: None for name in held if own[name].nunique() > 1}
        if categories:
            bands.draw_curves(panel, curve, curve.attrs["variables"][0], curve.attrs["by"], own)
            if panel is not axes[0] and (legend := panel.get_legend()):
                legend.remove()
        else:
            grid = pd.DataFrame(
                {name_of(curve, name): curve[name] for name in curve.columns[: -len(SUMMARIES)]}
            )
            population = fit.predict(grid, groups=False)["mean"].to_numpy()
            _draw_own_curve(panel, curve, population, own[variable], tables.observed(fit, own))
        panel.set_ylabel(style.plain(quantity(fit, "response"), 40))

    notes = [f"{style.percent(level)} credible band", *["dashed: without group effects"] * (not categories)]
    if varying:
        notes.append(f"{', '.join(varying)} at a middle value for the group")
    if len(members) == 1:
        style.caption(axes[0], f"{grouping.name} = {style.written(next(iter(members)))}", *notes)
    else:
        for panel, key in zip(axes, members, strict=True):
            panel.set_title(style.shortened(key), fontsize="small", pad=3)
        sample = f" ({len(members)} of {total:,})" if len(members) < total else ""
        style.label_once(axes, "; ".join([f"By {grouping.name}{sample}", *notes]))
    return style.figure_of(axes[0])


def _own_curve(
    fit: FitTables, model: FittedModel, variable: str, own: pd.DataFrame, level: float
) -> pd.DataFrame:
    """One group's curve, with the effects of any groups that it lies within and its own other predictors."""
    medians = {name: own[name].sort_values().iloc[len(own) // 2] for name in own if name != variable}
    terms = fit.terms()
    grouping_columns = [name for names in terms.loc[terms["kind"] == "group", "by"] for name in names]
    at = {name: medians[name] for name in grouping_columns if name in medians and own[name].nunique() == 1}
    options = curves.Options(None, "response", 0, False, level)
    return curves.curve(model, variable, [], at, options, typical=medians)


def _draw_own_curve(
    ax: Axes, curve: pd.DataFrame, population: Array, values: pd.Series, heights: pd.Series
) -> None:
    (variable,) = curve.attrs["variables"]
    scale = scale_of(curve, variable)
    x, seen = scale.place(curve[variable]), scale.place(values)
    # Only as far as the group's own data go, since the band flares beyond them.
    span = np.clip(x, seen.min(), seen.max()) if np.ptp(seen) else x
    curve = curve[["mean", "lower", "upper"]].apply(lambda column: np.interp(span, x, column))
    ax.plot(span, np.interp(span, x, population), "--", color=style.GREY, linewidth=0.9)
    bands.draw_band(ax, span, curve, style.BLUE)
    ax.scatter(seen, heights, color="black", zorder=4, **style.dots(4 * len(seen)))
    scale.label(ax.xaxis)


def _grouping(fit: FitTables, group: str | None) -> pd.Series:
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
