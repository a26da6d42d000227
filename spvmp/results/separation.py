"""Separation: a direction of the unpenalised coefficients along which the likelihood never stops rising.

A row's *side* is +1 or -1 if its likelihood rises for ever as its linear predictor goes that way, as
for a zero count, and 0 if not. A separating direction moves some rows to their sides and no row
against its own. It must therefore leave still every row that cannot be separated within a sample, so
each sample narrows the search, and on ordinary data the first one ends it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.records import PredictorDesign, Training
from spvmp.design.variables import Variable
from spvmp.linalg.sparse_rows import SparseRows
from spvmp.results.fitted import MEAN, FittedModel, sample_places
from spvmp.results.linear_predictor import shared_columns

HEADING = "Separation:"
_SAMPLE = 2000
_MOST_ELEMENTS = 40_000_000
_STEPS = 60
# A row this far to its side has a fitted probability within 1e-6 of certainty.
_MARGIN = 14.0
_ROUNDING = 1e-6
_MOST_NAMED = 6


def find(model: FittedModel, training: Training) -> Iterator[str]:
    """A caution that names the terms, if there is separation."""
    predictor = model.design.predictors[MEAN]
    sides = model.family.open_side(training.response, training.trials)
    if not (predictor.n_fixed and sides.any()):
        return
    rows, directions = _search(training.rows[MEAN].matrix, predictor.transform[:, : predictor.n_fixed], sides)
    if not len(rows):
        return
    separated = np.zeros(len(sides), bool)
    separated[rows] = True
    names = dict.fromkeys(
        [*predictor.fixed_variables, *(name for each in predictor.smooths for name in each.variables)]
    )
    causes = [
        cause
        for name in names
        if (cause := _cause(model.design.variables[name], training.frame[name], sides, separated))
    ]
    culprit = " and ".join(causes) or f"a combination of {_listed(_coefficients(predictor, directions))}"
    yield (
        f"{HEADING} {model.design.response_name} is predicted perfectly on {len(rows):,} "
        f"row{'s' * (len(rows) > 1)} by {culprit}. The data set no limit on that term, so the prior decides "
        "its size. Merge or drop it, or state what is plausible with spvmp.Priors."
    )


def _search(matrix: SparseRows, transform: Array, sides: Array) -> tuple[Array, Array]:
    """The rows that can be separated, and a basis of the directions that move no others."""
    matrix = SparseRows(matrix.columns, matrix.values)
    rows, directions = np.arange(len(sides)), np.eye(transform.shape[1])
    size = _SAMPLE + 3 * len(directions)
    while len(rows):
        some = rows[sample_places(len(rows), size)] if len(rows) > size else rows
        columns = shared_columns(matrix.take(some), transform @ directions)
        anchors = columns[_margins(columns, sides[some]) < _MARGIN]
        values, vectors = np.linalg.eigh(anchors.T @ anchors)
        free = values < 1e-10 * max(values[-1], 1)
        directions = directions @ vectors[:, free]
        if not free.any():
            return rows[:0], directions
        finished = len(some) == len(rows) or (free.all() and columns.size > _MOST_ELEMENTS / 4)
        # Almost any one direction among them moves every row that some direction moves.
        generic = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 1))
        rows = rows[np.abs(shared_columns(matrix, transform @ generic)[rows, 0]) > _ROUNDING]
        if finished:
            break
        size *= 4 if free.all() else 1
    return rows[sides[rows] != 0], directions


def _margins(columns: Array, sides: Array) -> Array:
    """How far Newton's method takes each row to its side, on Σ exp(-side × eta), or Σ eta² / 2 at side 0."""
    closed, eta = sides == 0, np.zeros(len(sides))

    def loss(eta: Array) -> float:
        return float(np.where(closed, eta**2 / 2, np.exp(np.minimum(-sides * eta, 300))).sum())

    for _ in range(_STEPS):
        weights = np.exp(-sides * eta)
        pull = np.where(closed, -eta, sides * weights)
        curvature = (columns.T * weights) @ columns
        curvature.flat[:: len(curvature) + 1] += 1e-14 * curvature.trace() + 1e-300
        step = columns @ np.linalg.solve(curvature, pull @ columns)
        if (sides * step).max() < 0.5 and (sides * eta).max() < _MARGIN / 2:
            # Then weights × (1 - side × step) are positive and balance the rows, so none can be separated.
            break
        if pull @ step < np.exp(-_MARGIN - 4):
            break
        before = loss(eta)
        while loss(eta + step) > before:
            step /= 2
        eta += step
    return sides * eta


def _cause(variable: Variable, column: pd.Series, sides: Array, separated: Array) -> str | None:
    """What one variable does to separate rows on its own, if anything."""
    if variable.levels is not None:
        codes, levels = pd.factorize(column, sort=True)
        pure = np.abs(np.bincount(codes, sides * separated)) == np.bincount(codes)
        return (
            f"{variable.name} = {_listed([repr(each) for each in levels[pure].tolist()])}"
            if pure.any()
            else None
        )
    numbers = variable.to_numbers(column)
    for sign in 1, -1:
        # Every row that may not move up lies at or below every row that may not move down.
        up, down = sign * numbers[sides >= 0], sign * numbers[sides <= 0]
        if len(up) and len(down) and down.max() <= up.min() and np.ptp(numbers) > 0:
            return variable.name
    return None


def _coefficients(predictor: PredictorDesign, directions: Array) -> list[str]:
    """The fixed effects that the directions move, or else the smooths."""
    rows = predictor.fixed_map[:, : predictor.n_fixed]
    moved = np.linalg.norm(rows @ directions, axis=1) > _ROUNDING * np.linalg.norm(rows, axis=1)
    names = [
        name
        for name, moves in zip(predictor.fixed_names, moved, strict=True)
        if moves and name != "Intercept"
    ]
    smooths = [smooth.name for smooth in predictor.smooths]
    return (names + smooths if moved.all() or not names else names) or ["Intercept"]


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
