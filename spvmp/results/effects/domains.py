"""Keep held values and grids where the formula's expressions have values like those it was fitted on.

Each column may be within its own range while an expression of them, such as log(end - start), is not.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.expressions.domains import divisors
from spvmp.errors import SpvmpError
from spvmp.formula import Expr
from spvmp.results.effects.expressions import Expressions, with_columns

_PROBES = 101
_ZOOMS = 5
_MOST_EDGES = 16
_SLACK = 1e-10
_UNDEFINED = 2
# As a share of its range.
_NEAR_ZERO = 0.05


def defined(expressions: Expressions, frame: pd.DataFrame) -> Array:
    """Whether every expression has a value, for each row."""
    return (_sides(expressions, frame) != _UNDEFINED).all(axis=0)


def inside(expressions: Expressions, frame: pd.DataFrame) -> Array:
    """Whether every expression is within its fitted range, for each row."""
    return (_sides(expressions, frame) == 0).all(axis=0)


def strays(expressions: Expressions, frame: pd.DataFrame) -> list[Expr]:
    """The expressions that lack a value, cross a pole, leave a smooth's range or go far beyond their own."""
    smoothed = {node for margin in expressions.margins for node in margin.arguments}
    return [
        node
        for node in expressions.computed
        if _side(expressions, node, frame, _SLACK if node in smoothed else 1).any()
        or _crossings(expressions, node, frame).any()
    ]


def typical_row(expressions: Expressions, row: Mapping[str, Any]) -> dict[str, Any]:
    """The row of typical values, with any that lead an expression astray moved."""
    found = dict(row)
    for node in expressions.computed:
        own = expressions.only([node])
        # The mean of a divisor that has both signs can be as near zero as chance takes it.
        centred = [name for name in own.under(divisors(node)) if _is_centred(own, name, found[name])]
        trial = found | dict.fromkeys(centred, 0.0)
        if strays(own, pd.DataFrame(found, [0])) or not defined(own, pd.DataFrame(trial, [0])).all():
            names = dict.fromkeys([*centred, *own.columns])
            found = _moved(expressions, node, trial, names, pd.DataFrame(index=[0])) or found
    return found


def suited_row(
    expressions: Expressions, row: Mapping[str, Any], free: Collection[str], given: pd.DataFrame
) -> dict[str, Any]:
    """The row, with its `free` columns moved if an expression strays beside some row of `given`."""
    found = dict(row)
    for node in expressions.computed:
        own = expressions.only([node])
        if chosen := [name for name in own.columns if name in given]:
            cases = given[chosen].drop_duplicates()
            if strays(own, _beside(pd.DataFrame(found, [0]), cases)):
                names = [name for name in own.columns if name in free]
                found = _moved(expressions, node, found, names, cases) or found
    return found


def extent(expressions: Expressions, row: Mapping[str, Any], name: str) -> tuple[float, float] | None:
    """The least and greatest values of `name` that keep the expressions in range, beside this row."""
    numbers, sides = _survey(expressions, row, name)
    usable = numbers[(sides == 0).all(axis=0)]
    return (usable[0], usable[-1]) if len(usable) > 1 else None


def no_value(expressions: Expressions, frame: pd.DataFrame) -> SpvmpError:
    """The refusal of a grid, at some row of which an expression has no value."""
    which, place = np.argwhere(_sides(expressions, frame) == _UNDEFINED)[0]
    node = expressions.computed[which]
    where = ", ".join(f"{name} = {frame[name].iloc[place]}" for name in expressions.under([node]))
    return SpvmpError(f"{node.text} has no value at {where}. Choose other values with at=.")


def _is_centred(expressions: Expressions, name: str, value: Any) -> bool:
    variable = expressions.design.variables[name]
    if variable.kind != "number" or not variable.low < 0 < variable.high:
        return False
    return bool(abs(value) < _NEAR_ZERO * (variable.high - variable.low))


def _crossings(expressions: Expressions, node: Expr, frame: pd.DataFrame) -> Array:
    """Whether a pole lies between each row and the one before."""
    crossed = np.zeros(len(frame), bool)
    for divisor in divisors(node):
        signs = np.sign(expressions.read(divisor, frame))
        crossed[1:] |= signs[1:] * signs[:-1] < 0
    return crossed


def _moved(
    expressions: Expressions, node: Expr, row: Mapping[str, Any], names: Collection[str], cases: pd.DataFrame
) -> dict[str, Any] | None:
    """The row with one of `names` in the middle of its widest stretch that suits all the `cases`."""
    own = expressions.only([node])
    has_values = defined(own, _beside(pd.DataFrame(dict(row), [0]), cases)).all()
    for suits in (inside,) if has_values else (inside, defined):
        for name in names:
            variable = expressions.design.variables[name]
            if variable.kind == "factor":
                continue
            numbers = _survey(own, {**row, **{each: cases[each].iloc[0] for each in cases}}, name)[0]
            numbers = np.unique(variable.nearest(numbers))
            trials = _beside(own.along(row, name, numbers), cases)
            usable = suits(own, trials) & defined(expressions.reading(name), trials)
            usable = np.all(usable.reshape(len(numbers), -1), axis=1)
            usable &= ~_crossings(own, node, trials[:: len(cases)])
            if usable.any():
                starts, stops = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).T
                widest = np.argmax(numbers[stops - 1] - numbers[starts])
                stretch = numbers[starts[widest] : stops[widest]]
                middle = np.abs(stretch - stretch[[0, -1]].mean()).argmin()
                return {**row, name: variable.to_values(stretch).tolist()[middle]}
    return None


def _beside(rows: pd.DataFrame, cases: pd.DataFrame) -> pd.DataFrame:
    """Each row with each of the cases in turn."""
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), len(cases))]
    turns = np.tile(np.arange(len(cases)), len(rows))
    return with_columns(repeated, {name: cases[name].array[turns] for name in cases})


def _survey(expressions: Expressions, row: Mapping[str, Any], name: str) -> tuple[Array, Array]:
    """Places along `name` with their `_sides`. They crowd where those change, so no stretch is missed."""
    variable = expressions.design.variables[name]
    numbers = np.linspace(variable.low, variable.high, _PROBES)
    sides = _sides(expressions, expressions.along(row, name, numbers))
    for _ in range(_ZOOMS):
        frame = expressions.along(row, name, numbers)
        poles = [_crossings(expressions, node, frame)[1:] for node in expressions.computed]
        edges = np.flatnonzero(np.any([*np.diff(sides), *poles], axis=0))[:_MOST_EDGES]
        numbers = np.union1d(numbers, np.linspace(numbers[edges], numbers[edges + 1], 17))
        sides = _sides(expressions, expressions.along(row, name, numbers))
    return numbers, sides


def _sides(expressions: Expressions, frame: pd.DataFrame) -> Array:
    """(expressions, rows): -1 below the fitted range, 0 within it, 1 above it, or `_UNDEFINED`."""
    sides = [_side(expressions, node, frame, _SLACK) for node in expressions.computed]
    return np.array(sides).reshape(len(sides), len(frame))


def _side(expressions: Expressions, node: Expr, frame: pd.DataFrame, slack: float) -> Array:
    variables = [expressions.design.variables[name] for name in expressions.under([node])]
    low, high = next((each.ranges[node] for each in variables if node in each.ranges), (-np.inf, np.inf))
    values, margin = expressions.read(node, frame), slack * (high - low)
    return np.select([np.isnan(values), values < low - margin, values > high + margin], [_UNDEFINED, -1, 1])
