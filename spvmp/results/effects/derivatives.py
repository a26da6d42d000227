"""Derivatives as differences, with a step at each point short enough for every term that bends there."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.variables import Variable
from spvmp.errors import warn
from spvmp.results.effects.expressions import Expressions, with_columns

# For each derivative, the longest step as a share of the range.
LONGEST = {1: 1e-6, 2: 1e-4}
_SHIFTS = np.arange(-5, 6)
# Each stencil is three steps in a row, and is judged over five. These are the first of each. The centred
# one is best; those to one side serve at an end or a kink; the last two leave out the point, for a jump.
_FIRST_USED = np.array([-1, 0, -2, 1, -3])
_FIRST_JUDGED = np.array([-2, 0, -4, 1, -5])
_THROUGH_THE_POINT = 3
_SHORTENINGS = 24
# How much of a spline's piece, or of a unit of the link, the five steps may cover.
_MOST_COVERED = 1e-2
_TOLERANCE = 1e-3

Link = Callable[[pd.DataFrame], Array]


def differences(
    expressions: Expressions, frame: pd.DataFrame, name: str, order: int, link: Link | None
) -> list[tuple[Array, pd.DataFrame]]:
    """Three copies of the frame, moved along `name`, with each row's weight in the derivative.

    `link` gives the linear predictor, if the curve is some function of it.
    """
    variable, own = expressions.design.variables[name], expressions.reading(name)
    centres, reach = variable.to_numbers(frame[name]), variable.high - variable.low
    # A column holds only so many digits, and dates go by microseconds.
    unit = 1.0 if variable.kind == "number" else 1 / 86_400e6
    least = np.maximum(1024 * np.spacing(np.abs(centres)), 0 if variable.kind == "number" else unit)
    longest = np.maximum(LONGEST[order] * reach, np.minimum(least, reach / 16))
    steps = unit * 2 ** np.maximum(np.floor(np.log2(longest / unit)), -np.inf if unit == 1 else 0)

    allowed, smooth = _judge(own, frame, variable, steps, order, link)
    choices, settled = (allowed.astype(int) + smooth).argmax(axis=0), np.any(smooth, axis=0)
    pending, trial = np.flatnonzero(_misses_the_point(smooth)), steps
    for _ in range(_SHORTENINGS):
        trial = trial / 4
        if not len(pending := pending[trial[pending] >= least[pending]]):
            break
        smooth = _judge(own, frame.iloc[pending], variable, trial[pending], order, link)[1]
        found = ~_misses_the_point(smooth)
        done, pending = pending[found], pending[~found]
        steps[done], choices[done], settled[done] = trial[done], smooth.argmax(axis=0)[found], True
    if not settled.all():
        warn(
            f"The curve is too steep for a derivative at {name} = {frame[name].iloc[settled.argmin()]}, "
            "where it may be infinite. The table gives a difference beside that point."
        )

    first = _FIRST_USED[choices]
    # The derivatives at the point of the parabola through the three.
    weights = (-first - 1.5, 2.0 * first + 2, -first - 0.5) if order == 1 else (1.0, -2.0, 1.0)
    return [
        (weight / steps**order, with_columns(frame, {name: variable.to_values(centres + shift * steps)}))
        for weight, shift in zip(weights, (first, first + 1, first + 2), strict=True)
    ]


def _judge(
    expressions: Expressions,
    frame: pd.DataFrame,
    variable: Variable,
    steps: Array,
    order: int,
    link: Link | None,
) -> tuple[Array, Array]:
    """Two of (stencils, rows): whether each may be used, and whether all is also smooth across it."""
    centres, reach = variable.to_numbers(frame[variable.name]), variable.high - variable.low
    places = centres + _SHIFTS[:, None] * steps
    trials = _moved(frame, variable, places)
    # Within the data's range, stay within it: a smooth changes its form at the ends.
    beyond = (places < variable.low) | (places > variable.high)
    usable = ~beyond | (centres < variable.low) | (centres > variable.high)
    values = {node: expressions.read(node, trials).reshape(places.shape) for node in expressions.nodes}
    for each in values.values():
        usable &= ~np.isnan(each)
    allowed = np.all(_windows(usable), axis=1)
    smooth = allowed.copy()
    across = np.linspace(variable.low, variable.high, 7)[1:-1, None] + np.zeros(len(frame))
    for node in expressions.computed:
        wide = expressions.read(node, _moved(frame, variable, across)).reshape(across.shape)
        spread = np.nan_to_num(np.fmax.reduce(wide) - np.fmin.reduce(wide))
        negligible = _TOLERANCE * spread * (steps / reach) ** order
        smooth &= _is_parabola(_windows(values[node]), np.abs(centres) / steps, negligible)
    for margin in expressions.margins:
        for argument, node in enumerate(margin.arguments):
            if node in values:
                covered = margin.position(values[node], argument)
                smooth &= np.ptp(_windows(covered), axis=1) <= _MOST_COVERED
    if link is not None:
        heights = np.full(places.shape, np.nan)
        heights[usable] = link(trials[usable.ravel()])
        smooth &= np.ptp(_windows(heights), axis=1) <= _MOST_COVERED
    return allowed, smooth


def _is_parabola(values: Array, steps_from_zero: Array, negligible: Array) -> Array:
    """Whether the third differences are small beside the lower ones, or are only rounding."""
    first, second, third = (np.abs(np.diff(values, order, axis=1)).max(axis=1) for order in (1, 2, 3))
    rounding = 32 * np.finfo(float).eps * (np.abs(values).max(axis=1) + steps_from_zero * first)
    return third <= _TOLERANCE * second + _TOLERANCE**3 * first + negligible + rounding


def _misses_the_point(smooth: Array) -> Array:
    return ~np.any(smooth[:_THROUGH_THE_POINT], axis=0)


def _windows(values: Array) -> Array:
    """(stencils, 5, rows), from (shifts, rows)."""
    return values[_FIRST_JUDGED[:, None] - _SHIFTS[0] + np.arange(5)]


def _moved(frame: pd.DataFrame, variable: Variable, places: Array) -> pd.DataFrame:
    """A copy of the frame for each row of `places`."""
    copies = frame.iloc[np.tile(np.arange(len(frame)), len(places))]
    return with_columns(copies, {variable.name: variable.to_values(places.ravel())})
