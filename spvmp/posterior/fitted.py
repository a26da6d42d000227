"""Everything that is known of a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.naming import prefix_of, sd_names, variance_name
from spvmp.compiler.past import PastLikelihood
from spvmp.compiler.prior_fragments import PriorSpec
from spvmp.compiler.stacking import Stacking
from spvmp.design import Design
from spvmp.design.rows import PredictorRows, Training
from spvmp.errors import SpvmpError
from spvmp.families import Family, families_for
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.sparse.sparse_rows import sample_places
from spvmp.posterior.protocol import Posterior

# The place of the first linear predictor in a design and in its rows.
MEAN = 0


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`family` has anything that it learned from the rows. `edf` is by smooth.

    `notes` are for the summary, and `warnings` are also warned of. An update builds on `prior_spec`,
    `data_summary` and `past`, which is in this `layout`. `training` is None once the rows are let go, and
    `fingerprint` then recognises them if they are given back.
    """

    family: Family
    design: Design
    posterior: Posterior
    method: str
    converged: bool
    elbo: Array
    edf: dict[str, float]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    prior_spec: PriorSpec
    data_summary: DataSummary
    past: PastLikelihood
    layout: Layout
    separated: bool = False
    n_dropped: int = 0
    weights_column: str | None = None
    training: Training | None = None
    fingerprint: Array | None = None

    @property
    def n_obs(self) -> int:
        return self.data_summary.n_rows

    @cached_property
    def stacking(self) -> Stacking:
        return Stacking(self.design.predictors)

    @property
    def predicted(self) -> list[str]:
        """The family's parameters that have formulas, in the order of their predictors."""
        return [each.name for each in self.design.predictors[1:]]

    @property
    def family_draws(self) -> dict[str, Array]:
        """Draws of the family's other parameters, as the exponentials of their links."""
        return {
            name: self.posterior.hyperparameters[name]
            for name in self.family.parameters
            if name not in self.predicted
        }

    def given(self, choose: Callable[[Array], Any]) -> dict[str, Any]:
        """Those parameters themselves, at what `choose` makes of each one's draws."""
        return {
            name: self.family.parameter(name).from_positive(choose(draws))
            for name, draws in self.family_draws.items()
        }

    @cached_property
    def fixed_effects(self) -> tuple[list[str], Array]:
        """Their names, and the weights of all the shared coefficients that make each."""
        predictors = self.design.predictors
        names = [prefix_of(each) + name for each in predictors for name in each.fixed_names]
        maps = [each.fixed_map for each in predictors]
        return self.family.reported(names, maps[0] if len(maps) == 1 else linalg.block_diag(*maps))

    @cached_property
    def scalars(self) -> dict[str, Array]:
        """Draws of the hyperparameters that users see: the groups' sds and correlations, and the family's."""
        scalars: dict[str, Array] = {}
        for predictor in self.design.predictors:
            for factor, block in ((each, block) for each in predictor.factors for block in each.blocks):
                covariances = self.posterior.hyperparameters[variance_name(predictor, factor, block)]
                if not block.spline:
                    covariances = np.einsum("ai,sib->sab", block.to_user, covariances @ block.to_user.T)
                sds = np.sqrt(np.abs(np.einsum("sii->is", covariances)))
                scalars |= dict(zip(sd_names(predictor, factor, block), sds, strict=True))
                for a, b in combinations(range(len(sds)), 2):
                    name = f"{prefix_of(predictor)}cor({block.names[a]}, {block.names[b]} | {factor.name})"
                    scalars[name] = np.clip(covariances[:, a, b] / (sds[a] * sds[b]), -1, 1)
        return scalars | self.family.reported_parameters(self.given(lambda draws: draws))

    def between_groups(self, place: int, number: int) -> Array:
        """Draws (S, q, q) of the covariance of an unseen group's effects, in a predictor's factor."""
        predictor = self.design.predictors[place]
        factor, found = predictor.factors[number], self.posterior.hyperparameters
        blocks = [(block.columns, found[variance_name(predictor, factor, block)]) for block in factor.blocks]
        covariance = np.zeros((len(blocks[0][1]), factor.width, factor.width))
        for columns, draws in blocks:
            size = draws.shape[1]
            for start in range(columns.start, columns.stop, size):
                covariance[:, start : start + size, start : start + size] = draws
        return covariance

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
            f"{', '.join(shown)}{more}. Correct those rows, or use {families_for(family, rows.response)}."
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
