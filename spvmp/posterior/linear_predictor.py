"""The posterior of a linear predictor at given rows, with its offset and any unseen groups."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.posterior import PredictorPosterior
from spvmp.design.rows import PredictorRows
from spvmp.linalg.kernels.blocks import square_root
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.sparse_rows import SparseRows
from spvmp.posterior import scenarios
from spvmp.posterior.fitted import FittedModel, take_rows
from spvmp.posterior.marginals import NormalMixture

# The cuts that resolve the posterior of the between-group variances, whose tail is long with few groups.
_CUTS = 24
# The most (component, row) pairs in hand at once.
_CHUNK = 1 << 20


def chunks(model: FittedModel, length: int) -> list[slice]:
    """Slices of rows whose mixtures fit in little memory."""
    return spans(length, _CHUNK // max(len(model.posterior.weights), 8)) if length else []


def has_unseen_group(rows: PredictorRows) -> Array:
    unseen = np.zeros(len(rows.matrix), bool)
    for part in rows.matrix.groups:
        unseen |= part.codes < -1
    return unseen


def shared_columns(matrix: SparseRows, transform: Array) -> Array:
    return matrix.shared_columns(transform)


def draw_labels(model: FittedModel, count: int, rng: np.random.Generator) -> Array:
    """Rows of the table of variance parameters. None is used twice until all have been."""
    return rng.permutation(np.resize(rng.permutation(len(model.posterior.labels)), count))


@dataclass(frozen=True)
class LinearPredictor:
    """The model's predictor at `place`: `MEAN` or `SIGMA`."""

    model: FittedModel
    place: int

    @property
    def posterior(self) -> PredictorPosterior:
        return self.model.posterior.predictors[self.place]

    def components(self, rows: PredictorRows) -> NormalMixture:
        """One normal for each of the posterior's components. Unseen groups add nothing."""
        means, variances = self.posterior.moments(rows.matrix)
        means = means if rows.offset is None else means + rows.offset
        return NormalMixture(self.model.posterior.weights, means, np.maximum(variances, 0))

    def marginal(self, rows: PredictorRows) -> NormalMixture:
        """The posterior of each row, with the between-group variance where its group is unseen."""
        return self.within(self._scenarios, rows) if has_unseen_group(rows).any() else self.components(rows)

    def mean(self, rows: PredictorRows) -> Array:
        layout, pairs = (
            self.posterior.layout,
            zip(self.model.posterior.weights, self.posterior.components, strict=True),
        )
        coefficients = reduce(add, (weight * component.mean for weight, component in pairs))
        shared = layout.transform @ coefficients[: layout.n_shared]
        effects = [layout.effects(coefficients, factor) for factor in range(len(layout.shapes))]
        found = np.empty(len(rows.matrix))
        for some in chunks(self.model, len(found)):
            found[some] = rows.matrix.take(some).times(shared, effects)
        return found if rows.offset is None else found + rows.offset

    def variance(self, rows: PredictorRows) -> Array:
        if not rows.matrix.groups:
            return self._pooled().moments(rows.matrix)[1][0]
        found = np.empty(len(rows.matrix))
        for some in chunks(self.model, len(found)):
            found[some] = self.marginal(take_rows(rows, some)).moments()[1]
        return found

    def within(self, cases: scenarios.Scenarios, rows: PredictorRows) -> NormalMixture:
        """The same, as one normal for each scenario."""
        mixture = cases.regroup(self.components(rows))
        return replace(mixture, variances=mixture.variances + self.unseen_variances(cases, rows))

    def unseen_variances(self, cases: scenarios.Scenarios, rows: PredictorRows) -> Array:
        """(scenarios, rows): the variance of the effects of each row's unseen groups."""
        variances = np.zeros((len(cases.weights), len(rows.matrix)))
        for factor, part in enumerate(rows.matrix.groups):
            unseen = np.flatnonzero(part.codes < -1)
            if len(unseen):
                values, covariances = part.values[unseen], cases.average(self._between[factor])
                variances[:, unseen] += [((values @ each) * values).sum(axis=1) for each in covariances]
        return variances

    def draw(self, rows: PredictorRows, picks: Array, rng: np.random.Generator) -> Array:
        """(draws, rows) at the variance parameters `picks`. Rows of one unseen group share its effects."""
        draws = self.posterior.draw(self.model.posterior.labels[picks], rows.matrix, rng)
        for factor, part in enumerate(rows.matrix.groups):
            unseen = np.flatnonzero(part.codes < -1)
            if len(unseen):
                groups, members = np.unique(part.codes[unseen], return_inverse=True)
                roots, values = square_root(self._between[factor])[picks], part.values[unseen]
                for some in spans(len(picks), _CHUNK // values.size):
                    effects = roots[some] @ rng.standard_normal((*roots[some].shape[:2], len(groups)))
                    draws[some, unseen] += np.einsum("mqi,iq->mi", effects[:, :, members], values)
        if rows.offset is not None:
            draws += rows.offset
        return draws

    @property
    def between_sds(self) -> list[Array]:
        """For each grouping factor, draws of the overall size of a group's effects."""
        return [np.sqrt(np.einsum("sii->s", covariances)) for covariances in self._between]

    def _pooled(self) -> PredictorPosterior:
        """One Gaussian with the mixture's moments, for a predictor without groups."""
        weights, fitted = self.model.posterior.weights, self.posterior
        mean = weights @ fitted.mean
        departures = fitted.mean - mean
        covariance = np.tensordot(weights, fitted.covariance, 1) + (departures.T * weights) @ departures
        return replace(
            fitted, components=(replace(fitted.components[0], mean=mean, root_covariance=covariance),)
        )

    @cached_property
    def _between(self) -> list[Array]:
        count = len(self.model.design.predictors[self.place].factors)
        return [self.posterior.new_group_covariance(factor) for factor in range(count)]

    @cached_property
    def _scenarios(self) -> scenarios.Scenarios:
        posterior = self.model.posterior
        return scenarios.within_components(posterior.weights, posterior.labels, self.between_sds, _CUTS)
