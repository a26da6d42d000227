"""Curves, contrasts and their derivatives, as tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.records import PredictorRows
from spvmp.design.variables import Variable
from spvmp.errors import SpvmpError
from spvmp.results import grids
from spvmp.results.arguments import brief, check_choice, check_count, check_flag, check_level
from spvmp.results.bands import Combination
from spvmp.results.fitted import FittedModel
from spvmp.results.linear_predictor import LinearPredictor
from spvmp.results.mixture import SUMMARIES
from spvmp.results.prediction import Inverse, on_scale

# Frames of rows, each with its weight in a sum.
Parts = list[tuple[float, pd.DataFrame]]

# For each derivative: the step as a share of the range, and the weight of each multiple of it.
_STENCILS = {1: (1e-6, {-1: -0.5, 1: 0.5}), 2: (1e-4, {-1: 1.0, 0: -2.0, 1: 1.0})}


@dataclass(frozen=True)
class Options:
    points: int | None
    scale: str
    derivative: int
    simultaneous: bool
    level: float

    def __post_init__(self) -> None:
        if check_count("derivative", self.derivative, 0) > max(_STENCILS):
            raise SpvmpError("derivative must be 0, 1 or 2: a cubic spline's third derivative is not smooth.")
        check_flag("simultaneous", self.simultaneous)
        check_level(self.level)


def curve(model: FittedModel, variable: Any, by: Any, at: Any, options: Options) -> pd.DataFrame:
    predictor, inverse = on_scale(model, options.scale)
    grid = grids.build(model.design, predictor.place, variable, by, at, options.points)
    rows_of = _replay(predictor, grid)
    return tabulate(predictor, inverse, grid, [(1.0, grid.frame)], rows_of, options, grid.note(model.design))


def contrast(
    model: FittedModel, variable: Any, between: Any, by: Any, at: Any, options: Options
) -> pd.DataFrame:
    predictor, inverse = on_scale(model, options.scale)
    pairs = _pairs(model, between)
    grid = grids.build(model.design, predictor.place, variable, by, at, options.points, list(pairs))
    first, second = ({name: pair[side] for name, pair in pairs.items()} for side in (0, 1))
    sides = [(1.0, grid.frame.assign(**first)), (-1.0, grid.frame.assign(**second))]
    words = (
        ", ".join(f"{name} = {grids.written(value)}" for name, value in side.items())
        for side in (first, second)
    )
    note = f"{' minus '.join(words)}. {grid.note(model.design)}".strip()
    return tabulate(predictor, inverse, grid, sides, _replay(predictor, grid), options, note)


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
    predictor: LinearPredictor,
    inverse: Inverse | None,
    grid: grids.Grid,
    parts: Parts,
    rows_of: Callable[[pd.DataFrame], PredictorRows],
    options: Options,
    note: str,
) -> pd.DataFrame:
    """The grid, beside the summaries of the weighted sum of `parts` or of its derivative."""
    if clashes := set(grid.frame) & set(SUMMARIES):
        raise SpvmpError(
            f"The column {min(clashes)!r} has the name of one of a curve's summaries. "
            "Rename it and fit again, or use predict() on a grid of your own."
        )
    known = predictor.model.design.variables
    if options.derivative:
        parts = _differences(parts, known[grid.variables[0]], options.derivative)
    rows = rows_of(pd.concat([frame for _, frame in parts], ignore_index=True))
    combination = Combination(predictor, inverse, rows, np.array([weight for weight, _ in parts]))
    values = combination.summaries(grid.length, options.level, options.simultaneous)
    table = grid.frame.assign(**dict(zip(SUMMARIES, values.T, strict=True)))
    factors = tuple(name for name in grid.variables if known[name].levels is not None)
    table.attrs = {
        "variables": grid.variables,
        "factors": factors,
        "by": grid.by,
        "held": grid.held,
        "note": note,
    }
    return table


def _replay(predictor: LinearPredictor, grid: grids.Grid) -> Callable[[pd.DataFrame], PredictorRows]:
    def rows_of(frame: pd.DataFrame) -> PredictorRows:
        new = predictor.model.design.rows(frame, groups=grid.groups)
        if not new.complete.all():
            raise SpvmpError("The formula has no value at some points of this grid. Choose others with at=.")
        return new.rows[predictor.place]

    return rows_of


def _differences(parts: Parts, variable: Variable, order: int) -> Parts:
    """Central differences, which at the ends of the data's range step inward so as to stay within it."""
    if variable.levels is not None or variable.high <= variable.low:
        raise SpvmpError(f"{variable.name} has levels, not a slope. Use contrast() to compare two of them.")
    share, weights = _STENCILS[order]
    # The step as the column can hold it: dates go by microseconds, and x + 1e9 has few digits to spare.
    far = max(abs(variable.low), abs(variable.high))
    reach = max(share * (variable.high - variable.low), np.spacing(far))
    start, end = variable.to_numbers(variable.to_values(np.array([far, far + reach])))
    step = end - start or reach / share / 100
    centres = variable.to_numbers(parts[0][1][variable.name])
    inside = (centres >= variable.low) & (centres <= variable.high)
    centres = np.where(inside, np.clip(centres, variable.low + 2 * step, variable.high - 2 * step), centres)
    return [
        (
            sign * weight / step**order,
            frame.assign(**{variable.name: variable.to_values(centres + shift * step)}),
        )
        for sign, frame in parts
        for shift, weight in weights.items()
    ]
