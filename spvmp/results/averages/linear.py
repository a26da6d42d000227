"""Averages of linear predictors, as linear forms in the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.design.rows import PredictorRows
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.rows import LevelRows
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows
from spvmp.posterior.draws import ModelDraws, model_draws
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.protocol import Marginal
from spvmp.results.averages.population import Population

# Weights that cancel to this share of their size are rounding error.
_CANCELLED = 1e-10
_MOST_DENSE = 1 << 23
_SEED = 0


@dataclass(frozen=True)
class CoefficientsInUse:
    """The shared basis of every predictor, then the effects of the sorted `groups` of each factor."""

    model: FittedModel
    groups: tuple[Array, ...]

    @classmethod
    def of(cls, population: Population) -> "CoefficientsInUse":
        model, used = population.scale.model, population.groups
        keys = [(k, j) for k, each in enumerate(model.design.predictors) for j in range(len(each.factors))]
        return cls(model, tuple(used.get(key, np.empty(0, np.int32)) for key in keys))

    @property
    def sizes(self) -> list[int]:
        stacking = self.model.stacking
        effects = (len(codes) * shape[1] for codes, shape in zip(self.groups, stacking.shapes, strict=True))
        return [len(stacking.transform), *effects]

    def draws(self, count: int, stream: int = 0) -> Iterator[ModelDraws]:
        """The same ones every time."""
        stacking, none, rows = self.model.stacking, np.empty((0, 0)), {}
        for place, predictor in enumerate(stacking.predictors):
            own = self.groups[stacking.first_factor(place) :][: len(predictor.factors)]
            rows[place] = PredictorRows(
                SparseRows(none, none, tuple(GroupRows(each, none) for each in own)), None
            )
        return model_draws(self.model, count, np.random.default_rng([_SEED, stream]), rows)

    def values(self, draws: ModelDraws) -> Array:
        """(coefficients, draws)."""
        effects = (each.reshape(-1, len(draws.places)) for each in draws.effects)
        return np.vstack([self.model.stacking.transform @ draws.shared, *effects])

    def form(self, place: int, rows: PredictorRows, weights: Any) -> "LinearForm":
        """The sums of one predictor at its rows, under sparse (sums, rows) weights."""
        own, weights = self.model.stacking.embed(place, rows.matrix), sparse.csr_array(weights)
        count, width = own.values.shape
        entries = own.values.ravel(), own.columns.ravel(), width * np.arange(count + 1)
        parts = [weights @ sparse.csr_array(entries, (count, self.sizes[0]))]
        for part, groups in zip(own.groups, self.groups, strict=True):
            if len(groups):
                codes = np.where(part.codes == -1, -1, groups.searchsorted(part.codes))
                parts.append(weights @ LevelRows(codes, part.values, part.values[:, :0]).matrix(len(groups)))
        constants = np.zeros(weights.shape[0]) if rows.offset is None else weights @ rows.offset
        return LinearForm(self, sparse.csr_array(sparse.hstack(parts)), constants)


@dataclass(frozen=True)
class LinearForm:
    """A sparse `matrix` times the `coefficients`, plus `constants`."""

    coefficients: CoefficientsInUse
    matrix: Any
    constants: Array

    def __add__(self, other: "LinearForm") -> "LinearForm":
        return replace(self, matrix=self.matrix + other.matrix, constants=self.constants + other.constants)

    def differences(self, first: Array, second: Array) -> "LinearForm":
        matrix = self.matrix[first] - self.matrix[second]
        matrix = sparse.csr_array(matrix * (abs(matrix) > _CANCELLED * abs(self.matrix[first])))
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, constants=self.constants[first] - self.constants[second])

    def at(self, values: Array) -> Array:
        return self.matrix @ values + self.constants[:, None]

    def marginals(self) -> list[Marginal] | None:
        """The exact posteriors, some at a time, or None if they involve groups that were not fitted."""
        model, ends = self.coefficients.model, np.cumsum(self.coefficients.sizes)
        parts = {}
        for factor, codes in enumerate(self.coefficients.groups):
            part, width = self.matrix[:, ends[factor] : ends[factor + 1]], model.stacking.shapes[factor][1]
            if part.nnz:
                if part.indices.min() < width * (codes < 0).sum():
                    return None
                parts[factor] = part
        size = ends[0] + bool(parts) * sum(count * width for count, width in model.stacking.shapes)
        found = []
        for some in spans(len(self.constants), _MOST_DENSE // (8 * size)):
            effects = {}
            for factor, part in parts.items():
                codes, count = self.coefficients.groups[factor], some.stop - some.start
                effects[factor] = np.zeros((count, *model.stacking.shapes[factor]))
                effects[factor][:, codes[codes >= 0]] = (
                    part[some].toarray().reshape(count, len(codes), -1)[:, codes >= 0]
                )
            shared = self.matrix[some, : ends[0]] @ model.stacking.transform
            found.append(model.posterior.combinations(shared, effects).shifted(self.constants[some]))
        return found
