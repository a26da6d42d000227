"""The posterior of a linear predictor at given rows, with its offset and any unseen groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.design.records import GroupingFactor, PredictorDesign
from spvmp.design.rows import PredictorRows
from spvmp.design.terms.groups import without_groups
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows
from spvmp.posterior.fitted import FittedModel, take_rows
from spvmp.posterior.marginals import NormalMixture
from spvmp.posterior.protocol import Marginal
from spvmp.posterior.scenarios import Scenarios

# The cuts that resolve the posterior of the between-group variances, whose tail is long with few groups.
_CUTS = 24
# The most rows whose marginals are in hand at once.
_CHUNK = 1 << 15


def chunks(length: int) -> list[slice]:
    return spans(length, _CHUNK) if length else []


def has_unseen_group(rows: PredictorRows) -> Array:
    unseen = np.zeros(len(rows.matrix), bool)
    for part in rows.matrix.groups:
        unseen |= part.codes < -1
    return unseen


def effect_rows(
    predictor: PredictorDesign, factor: GroupingFactor, codes: Array, weights: Array
) -> PredictorRows:
    """For each of these groups in turn, a row for each combination of its effects in `weights`."""
    count, own = (
        len(codes) * len(weights),
        GroupRows(codes.repeat(len(weights)), np.tile(weights, (len(codes), 1))),
    )
    groups = tuple(own if each is factor else without_groups(each, count) for each in predictor.factors)
    return PredictorRows(SparseRows(np.zeros((count, 1), np.int32), np.zeros((count, 1)), groups), None)


@dataclass(frozen=True)
class LinearPredictor:
    """The model's predictor at `place`."""

    model: FittedModel
    place: int

    def mean(self, rows: PredictorRows) -> Array:
        return self.model.posterior.mean(self._embedded(rows)) + _offset(rows)

    def marginal(self, rows: PredictorRows) -> Marginal:
        """The posterior of each row, with the between-group variance where its group is unseen."""
        if has_unseen_group(rows).any():
            return self.within(self._scenarios, rows)
        return self.model.posterior.marginal(self._embedded(rows)).shifted(_offset(rows))

    def variance(self, rows: PredictorRows) -> Array:
        return np.concatenate(
            [self.marginal(take_rows(rows, some)).moments()[1] for some in chunks(len(rows.matrix))]
        )

    def combinations(self, shared: Array, effects: Mapping[int, Array] | None = None) -> Marginal:
        """Linear combinations of this predictor's own shared coefficients, and of its factors' effects."""
        stacking = self.model.stacking
        whole, first = np.zeros((len(shared), stacking.transform.shape[1])), stacking.first_factor(self.place)
        whole[:, stacking.columns(self.place)] = shared
        return self.model.posterior.combinations(
            whole, {first + k: each for k, each in (effects or {}).items()}
        )

    def within(self, cases: Scenarios, rows: PredictorRows, unseen: bool = True) -> NormalMixture:
        """One normal for each scenario, with or without the variance of the `unseen` groups."""
        mixture = self.model.posterior.within(cases, self._embedded(rows)).shifted(_offset(rows))
        return (
            replace(mixture, variances=mixture.variances + self.unseen_variances(cases, rows))
            if unseen
            else mixture
        )

    def unseen_variances(self, cases: Scenarios, rows: PredictorRows) -> Array:
        """(scenarios, rows): the variance of the effects of each row's unseen groups."""
        variances = np.zeros((len(cases.weights), len(rows.matrix)))
        for factor, part in enumerate(rows.matrix.groups):
            unseen = np.flatnonzero(part.codes < -1)
            if len(unseen):
                values, covariances = part.values[unseen], cases.average(self._between[factor])
                variances[:, unseen] += [((values @ each) * values).sum(axis=1) for each in covariances]
        return variances

    @property
    def between_sds(self) -> list[Array]:
        """For each grouping factor, draws of the overall size of a group's effects."""
        return [np.sqrt(np.einsum("sii->s", covariances)) for covariances in self._between]

    def _embedded(self, rows: PredictorRows) -> SparseRows:
        return self.model.stacking.embed(self.place, rows.matrix)

    @cached_property
    def _between(self) -> list[Array]:
        count = len(self.model.design.predictors[self.place].factors)
        return [self.model.between_groups(self.place, number) for number in range(count)]

    @cached_property
    def _scenarios(self) -> Scenarios:
        return self.model.posterior.scenarios(self.between_sds, _CUTS, pooled=False)


def _offset(rows: PredictorRows) -> Any:
    return 0.0 if rows.offset is None else rows.offset
