"""Everything that is known of a fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.posterior import Posterior
from spvmp.design import Design
from spvmp.design.rows import PredictorRows, Training
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.linalg.sparse.sparse_rows import sample_places

# The places of the linear predictors in a design, in its rows and in a posterior.
MEAN, SIGMA = 0, 1


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`training` is None once the rows are let go. `fingerprint` then recognises them if given back."""

    family: Family
    design: Design
    posterior: Posterior
    n_obs: int
    n_dropped: int
    weights_column: str | None
    training: Training | None
    warnings: tuple[str, ...] = ()
    fingerprint: Array | None = None

    @property
    def models_sigma(self) -> bool:
        return len(self.design.predictors) > SIGMA

    @property
    def family_draws(self) -> dict[str, Array]:
        """Draws of those of the family's parameters that are the same on every row."""
        scalars = self.posterior.scalars
        return {name: scalars[name] for name in self.family.parameters if name in scalars}

    def kept_rows(self) -> Training:
        if self.training is None:
            raise SpvmpError(
                "This fit does not hold its rows: it was updated, fitted on Dask, or saved without "
                "data=True. Pass the rows as data."
            )
        return self.training

    def observed(self, data: Any, weights: Any = None) -> Training:
        """The complete rows of `data` with their response, or the fit's own if `data` is None."""
        if data is None:
            return self.kept_rows()
        rows = self.design.observe(data, weights)
        check_response(self.family, self.design, rows)
        return rows


def check_response(family: Family, design: Design, rows: Training) -> None:
    """Refuse values that the family cannot produce."""
    wrong = np.flatnonzero(family.invalid(rows.response))
    if len(wrong):
        shown = [f"row {rows.frame.index[place]} has {rows.response[place]:.12g}" for place in wrong[:5]]
        more = f", and {len(wrong) - 5:,} more rows are like them" if len(wrong) > 5 else ""
        raise SpvmpError(
            f"The {family.name} family needs {design.response_name} to be {family.support}, but "
            f"{', '.join(shown)}{more}. Correct those rows, or choose another family."
        )


def frequencies(rows: Training) -> Array:
    """How many times each row counts."""
    return np.ones(len(rows.response)) if rows.weights is None else rows.weights


def take(rows: Training, index: slice | Array) -> Training:
    """Some of the rows."""
    known = {name: column[index] for name, column in rows.known.items()}
    weights = None if rows.weights is None else rows.weights[index]
    parts = tuple(take_rows(part, index) for part in rows.rows)
    return Training(parts, rows.response[index], known, weights, rows.frame.iloc[index], 0)


def take_rows(rows: PredictorRows, index: slice | Array) -> PredictorRows:
    return PredictorRows(rows.matrix.take(index), None if rows.offset is None else rows.offset[index])


def sample(rows: Training, most: int) -> Training:
    """At most `most` of the rows, the same ones every time."""
    return rows if len(rows.response) <= most else take(rows, sample_places(len(rows.response), most))
