"""The values that a curve runs along: levels, codes, or steps fine enough to follow every term."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.expressions.domains import stepped_columns
from spvmp.design.expressions.names import evaluated, plain_column
from spvmp.design.terms.base import Basis
from spvmp.design.variables import FEW_CODES
from spvmp.errors import warn
from spvmp.formula import Expr
from spvmp.formula.constants import constant
from spvmp.formula.tokens import Misplaced
from spvmp.results.effects.expressions import Expressions

# Points to a cycle: those wanted, the fewest that draw it fairly, and the fewest that are no alias of it.
_WANTED, _FAIR, _FEWEST = 24, 12, 4
_PROBES = (2**9, 2**13, 2**17)
# A step may span this many of a spline's pieces before the grid is refined.
_MOST_PIECES = 2
_MOST_HALVINGS = 40


def has_levels(expressions: Expressions, name: str) -> bool:
    """Whether the column can take only its levels. A number that merely names groups too can take any."""
    if expressions.design.variables[name].levels is None:
        return False
    own = expressions.reading(name).nodes
    as_factor = any(node.kind == "call" and plain_column(node) for node in own)
    return expressions.design.variables[name].kind == "factor" or as_factor or not own


def has_codes(expressions: Expressions, name: str, row: Mapping[str, Any]) -> bool:
    """Whether the column is a few codes that only choose among levels, as in I(k == 2)."""
    codes, own = expressions.design.variables[name].codes, expressions.reading(name)
    if codes is None or len(codes) > FEW_CODES:
        return False
    return all(own.is_factor(node, own.along(row, name, codes)) for node in own.nodes)


def period(expressions: Expressions, name: str, points: int) -> float | None:
    """The one period of all that reads the column, if `points` are too few to follow it over the data."""
    variable, own = expressions.design.variables[name], expressions.reading(name)
    periods = {_period(margin) for margin in own.margins}
    if len(periods) != 1 or (found := periods.pop()) is None:
        return None
    return found if _WANTED * (variable.high - variable.low) > points * found else None


def steps(
    expressions: Expressions,
    name: str,
    row: Mapping[str, Any],
    ends: tuple[float, float],
    points: int,
    most: int | None,
) -> pd.Index:
    """`points` steps between the `ends`, or up to `most` if the terms need more and the caller allows."""
    variable, own = expressions.design.variables[name], expressions.reading(name)
    low, high = ends
    stepped = name in stepped_columns(own.nodes)
    if (
        stepped
        and variable.codes is not None
        and len(variable.codes) <= (points if most is None else max(points, FEW_CODES))
    ):
        return variable.to_values(variable.codes[(variable.codes >= low) & (variable.codes <= high)])
    cycles = _cycles(own, name, row, ends)
    if most is None:
        if points < _FEWEST * (cycles - 1) and not (stepped and variable.whole and points > high - low):
            warn(
                f"The formula goes through about {cycles:,.0f} cycles along {name}, which {points:,} points "
                "cannot follow: joined up, they show a false pattern. Leave out points=, or give a shorter "
                "stretch with at=."
            )
    elif _WANTED * cycles > points and cycles > 2:
        points = min(math.ceil(_WANTED * cycles) + 1, max(most, points))
        if points < _FAIR * cycles:
            high = low + (high - low) * points / (_WANTED * cycles)
            warn(
                f"The formula goes through too many cycles along {name} for one grid, so this one stops at "
                f"{variable.to_values(np.array([high]))[0]}. Choose another stretch with at=."
            )
    numbers = np.linspace(low, high, points)
    if most is not None:
        numbers = _refined(own, name, row, numbers, most)
    if stepped:
        singled = [each for each in _singled_out(own, name) if low <= each <= high and most is not None]
        numbers = np.union1d(variable.nearest(numbers), singled)
    return variable.to_values(numbers)


def _period(margin: Basis) -> float | None:
    """That of s(t, bs="cc") or s(t %% 24), in the column's own units."""
    if len(margin.arguments) > 1:
        return None
    node = margin.arguments[0].bare
    node = node.operands[0].bare if node.calls("I") else node
    if node.kind == "name":
        return float(np.ptp(margin.extent[0])) if margin.periodic else None
    if node.applies("%%", "%") and [each.kind for each in node.operands] == ["name", "literal"]:
        return float(node.operands[1].value)
    return None


def _cycles(expressions: Expressions, name: str, row: Mapping[str, Any], ends: tuple[float, float]) -> float:
    """How often the busiest part of any expression rises and falls, whatever function makes it do so."""
    parts = [
        node
        for node in dict.fromkeys(evaluated(expressions.computed))
        if node.kind != "name" and name in expressions.under([node])
    ]
    cyclic = [margin for margin in expressions.margins if margin.periodic]
    variable, cycles = expressions.design.variables[name], 0.0
    for count in _PROBES if parts or cyclic else ():
        # Places at random cannot keep step with any cycle.
        numbers = np.sort(np.random.default_rng(0).uniform(*ends, count))
        frame = expressions.along(row, name, variable.nearest(numbers) if variable.whole else numbers)
        turns = max((_turns(expressions.read(node, frame)) for node in parts), default=0)
        cycles = turns / 2
        for margin in cyclic:
            travel = np.nansum(np.abs(np.diff(expressions.read(margin.arguments[0], frame))))
            cycles = max(cycles, travel / np.ptp(margin.extent[0]))
        if turns < count / 16:
            break
    return cycles


def _turns(values: Array) -> int:
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    directions = np.sign(changes[np.abs(changes) > 1e-12 * np.abs(values[1:])])
    return int(np.count_nonzero(np.diff(directions)))


def _refined(expressions: Expressions, name: str, row: Mapping[str, Any], numbers: Array, most: int) -> Array:
    """The grid with more places where it would step over a spline's knots, as it does in a crowded end."""
    splines = [margin for margin in expressions.margins if len(margin.arguments) == 1 and not margin.periodic]
    # An argument that jumps crosses many knots in any step, however short.
    splines = [margin for margin in splines if name not in stepped_columns(margin.arguments)]
    for halving in range(_MOST_HALVINGS if splines else 0):
        frame = expressions.along(row, name, numbers)
        spans = [
            np.abs(np.diff(each.position(expressions.read(each.arguments[0], frame)))) for each in splines
        ]
        wide = np.max(spans, axis=0) > (0.5 if halving else _MOST_PIECES)
        if not wide.any() or len(numbers) + wide.sum() > most:
            break
        numbers = np.union1d(numbers, (numbers[:-1] + numbers[1:])[wide] / 2)
    return numbers


def _singled_out(expressions: Expressions, name: str) -> list[float]:
    """The values that the column is tested for, as in I(dose == 0), which even steps would miss."""
    scope, found = expressions.design.scope, list[Any]()
    tests: list[Expr] = [node for node in evaluated(expressions.nodes) if node.applies("==", "!=", "%in%")]
    for test in tests:
        for column, other in (test.operands, test.operands[::-1]):
            if plain_column(column) == name:
                with suppress(Misplaced, ValueError):
                    found += np.ravel(constant(other)).tolist()
    return [
        float(scope.days(scope.instant(each)) if isinstance(each, str) else each)
        for each in found
        if each is not None
    ]
