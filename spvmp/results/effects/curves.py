"""Curves, contrasts and their derivatives, as tables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import brief, check_choice, check_count, check_flag, check_level
from spvmp.design import Design
from spvmp.errors import SpvmpError, warn
from spvmp.posterior.draws import RowsByPlace
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.marginals import SUMMARIES
from spvmp.posterior.scales import PredictionScale
from spvmp.results.effects import axes, derivatives, domains, grids
from spvmp.results.effects.bands import Combination
from spvmp.results.effects.expressions import with_columns

# Frames of rows, each with its weight in a sum: one for all, or one for each row.
Parts = list[tuple[Any, pd.DataFrame]]

# Makes a frame's rows, and warns of those that the data do not support unless told to be quiet.
Replay = Callable[[pd.DataFrame, bool], RowsByPlace]


@dataclass(frozen=True)
class Options:
    points: int | None
    scale: str
    derivative: int
    simultaneous: bool
    level: float

    def __post_init__(self) -> None:
        if check_count("derivative", self.derivative, 0) > max(derivatives.LONGEST):
            raise SpvmpError("derivative must be 0, 1 or 2: a cubic spline's third derivative is not smooth.")
        check_flag("simultaneous", self.simultaneous)
        check_level(self.level)

    @property
    def density(self) -> grids.Density:
        return grids.Density(self.points, self.simultaneous)


def curve(
    model: FittedModel,
    variable: Any,
    by: Any,
    at: Any,
    options: Options,
    typical: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """`typical` says where to hold columns. Unlike `at`, it names no group."""
    scale = PredictionScale.named(model, options.scale)
    grid = grids.build(model.design, scale.place, variable, by, at, options.density, {}, typical or {})
    rows_of = _replay(scale, grid)
    return tabulate(scale, grid, [(1.0, grid.frame)], rows_of, options, grid.note(model.design))


def contrast(
    model: FittedModel, variable: Any, between: Any, by: Any, at: Any, options: Options
) -> pd.DataFrame:
    scale = PredictionScale.named(model, options.scale)
    pairs = _pairs(model, between)
    grid = grids.build(model.design, scale.place, variable, by, at, options.density, pairs, {})
    first, second = ({name: pair[side] for name, pair in pairs.items()} for side in (0, 1))
    sides = [(1.0, with_columns(grid.frame, first)), (-1.0, with_columns(grid.frame, second))]
    words = (
        ", ".join(f"{name} = {grids.written(value)}" for name, value in side.items())
        for side in (first, second)
    )
    note = f"{' minus '.join(words)}. {grid.note(model.design)}".strip()
    return tabulate(scale, grid, sides, _replay(scale, grid), options, note)


def _pairs(model: FittedModel, between: Any) -> dict[str, pd.Index]:
    variables = model.design.variables
    if isinstance(between, Mapping) and between:
        pairs = {
            name: grids.values_of(variables[check_choice("A name in between", name, variables)], pair)
            for name, pair in between.items()
        }
        if all(len(pair) == 2 for pair in pairs.values()):
            return pairs
    raise SpvmpError(
        f'between must give a variable two values, as in {{"sex": ("m", "f")}}, not {brief(between)}.'
    )


def tabulate(
    scale: PredictionScale,
    grid: grids.Grid,
    parts: Parts,
    rows_of: Replay,
    options: Options,
    note: str,
) -> pd.DataFrame:
    """The grid, beside the summaries of the weighted sum of `parts` or of its derivative."""
    expressions, frames = grid.expressions, pd.concat([frame for _, frame in parts], ignore_index=True)
    if not domains.defined(expressions, frames).all():
        raise domains.no_value(expressions, frames)
    rows = rows_of(frames, False)
    if options.derivative:
        link = (
            None if scale.is_linear else lambda frame: scale.predictor.mean(rows_of(frame, True)[scale.place])
        )
        parts = _differences(grid, parts, options.derivative, link)
        rows = rows_of(pd.concat([frame for _, frame in parts], ignore_index=True), True)
    weights = np.array([np.broadcast_to(weight, len(grid.frame)) for weight, _ in parts])
    labels, frame = scale.labels, grid.frame
    values = np.vstack(
        [
            Combination(each, rows, weights).summaries(grid.lengths, options.level, options.simultaneous)
            for each in scale.split()
        ]
    )
    renamed = aliases(expressions.design, frame, [*SUMMARIES, *["category"] * bool(labels)])
    table = frame.rename(columns=renamed)
    if labels:
        table = pd.concat([table] * len(labels), ignore_index=True)
        table["category"] = pd.Categorical.from_codes(np.arange(len(labels)).repeat(len(frame)), labels)
    table = with_columns(table, dict(zip(SUMMARIES, values.T, strict=True)))
    roles = {"variables": grid.variables, "factors": grid.factors, "by": grid.by, "held": grid.held}
    table.attrs = {
        **{role: tuple(renamed.get(name, name) for name in names) for role, names in roles.items()},
        "renamed": renamed,
        "periods": {renamed.get(name, name): period for name, period in grid.periods.items()},
        "note": " ".join(
            [note, *(f"The variable {name} is in the column {new}." for name, new in renamed.items())]
        ),
    }
    table.attrs["by"] += ("category",) * bool(labels)
    return table


def aliases(design: Design, names: Iterable[str], results: Iterable[str]) -> dict[str, str]:
    """A new name, with an underscore added, for each variable that is called as one of the `results` is."""
    renamed = {}
    for name in sorted(set(names) & set(results)):
        renamed[name] = name + "_"
        while renamed[name] in (*design.variables, *design.response_variables):
            renamed[name] += "_"
    return renamed


def _replay(scale: PredictionScale, grid: grids.Grid) -> Replay:
    def rows_of(frame: pd.DataFrame, quiet: bool) -> RowsByPlace:
        new = scale.model.design.rows(frame, groups=grid.groups, quiet=quiet)
        if not new.complete.all():
            raise SpvmpError("The formula has no value at some points of this grid. Choose others with at=.")
        return scale.needed(new.rows)

    return rows_of


def _differences(grid: grids.Grid, parts: Parts, order: int, link: derivatives.Link | None) -> Parts:
    expressions, name = grid.expressions, grid.variables[0]
    variable = expressions.design.variables[name]
    if axes.has_levels(expressions, name) or variable.high <= variable.low:
        raise SpvmpError(f"{name} has levels, not a slope. Use contrast() to compare two of them.")
    if name in grid.factors:
        warn(f"{name} acts only in steps, so its slope is zero. Use contrast() to compare two of its values.")
    return [
        (sign * weight, moved)
        for sign, frame in parts
        for weight, moved in derivatives.differences(expressions, frame, name, order, link)
    ]
