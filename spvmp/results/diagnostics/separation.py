"""Name the terms that separate the rows, and so are left to the prior."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.records import PredictorDesign
from spvmp.design.rows import Training
from spvmp.design.variables import Variable
from spvmp.linalg.sparse.separation import ROUNDING, find_separation
from spvmp.posterior.fitted import MEAN, FittedModel

_MOST_NAMED = 6


def find(model: FittedModel, training: Training) -> Iterator[str]:
    """A warning that names the terms, if there is separation."""
    sides = np.atleast_2d(model.family.open_sides(training.response, training.known))
    yield from islice((found for each in sides for found in _find(model, training, each)), 1)


def _find(model: FittedModel, training: Training, sides: Array) -> Iterator[str]:
    predictor = model.design.predictors[MEAN]
    if not (predictor.n_fixed and sides.any()):
        return
    rows, directions = find_separation(
        training.rows[MEAN].matrix, predictor.transform[:, : predictor.n_fixed], sides
    )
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
        f"Separation: {model.design.response_name} is predicted perfectly on {len(rows):,} "
        f"row{'s' * (len(rows) > 1)} by {culprit}. The data set no limit on that term, so the prior decides "
        "its size. Merge or drop it, or state what is plausible with spvmp.Priors."
    )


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
    moved = np.linalg.norm(rows @ directions, axis=1) > ROUNDING * np.linalg.norm(rows, axis=1)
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
