"""The posterior that integration gives: a mixture of Gaussians, beside draws of the hyperparameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.draws import draw_coefficients
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels.threads import blas, spans
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import SparseRows
from spvmp.posterior.marginals import NormalMixture
from spvmp.posterior.protocol import Draws
from spvmp.posterior.scenarios import Scenarios, across_components, within_components

# The most values in one chunk of draws.
_CHUNK = 1 << 22


@dataclass(frozen=True)
class MixturePosterior:
    """Draw s of the hyperparameters goes with component `labels[s]`. The draws are in no particular order."""

    weights: Array
    components: tuple[StructuredGaussian, ...]
    labels: Array
    hyperparameters: dict[str, Array]

    @property
    def layout(self) -> Layout:
        return self.components[0].layout

    def mean(self, rows: SparseRows) -> Array:
        layout, pairs = self.layout, zip(self.weights, self.components, strict=True)
        mean = reduce(add, (weight * component.mean for weight, component in pairs))
        shared = layout.transform @ mean[: layout.n_shared]
        effects = [layout.effects(mean, factor) for factor in range(len(layout.shapes))]
        return np.concatenate(
            [rows.take(some).times(shared, effects) for some in spans(len(rows), _CHUNK // 32)]
        )

    @blas.serial()
    def marginal(self, rows: SparseRows) -> NormalMixture:
        arranged = arrange(self.layout, rows)
        means, variances = np.empty((2, len(self.components), len(rows)))
        for k, component in enumerate(self.components):
            means[k], variances[k] = arranged.moments(component)
        return NormalMixture(self.weights, means, variances)

    def combinations(self, shared: Array, effects: Mapping[int, Array] | None = None) -> NormalMixture:
        size = self.layout.n_shared
        if effects:
            vectors = np.zeros((len(shared), self.layout.size))
            for place, vector in enumerate(vectors):
                vector[:size] = shared[place]
                for factor, weights in effects.items():
                    self.layout.effects(vector, factor)[:] = weights[place]
            means = np.array([vectors @ each.mean for each in self.components])
            variances = np.array(
                [[each.variance_of(vector) for vector in vectors] for each in self.components]
            )
        else:
            means = np.array([each.mean[:size] for each in self.components]) @ shared.T
            covariances = np.array([each.root_covariance[:size, :size] for each in self.components])
            variances = np.einsum("kip,ip->ki", shared @ covariances, shared)
        return NormalMixture(self.weights, means, np.maximum(variances, 0))

    def scenarios(self, along: list[Array], cuts: int, pooled: bool) -> Scenarios:
        return (across_components if pooled else within_components)(self.weights, self.labels, along, cuts)

    def within(self, cases: Scenarios, rows: SparseRows) -> NormalMixture:
        return cases.regroup(self.marginal(rows))

    def draws(self, count: int, rng: np.random.Generator, groups: Sequence[Array]) -> Iterator[Draws]:
        # No row of the hyperparameters is used twice until all have been.
        picks = rng.permutation(np.resize(rng.permutation(len(self.labels)), count))
        size = self.layout.n_root + sum(
            len(codes) * shape[1] for codes, shape in zip(groups, self.layout.shapes, strict=True)
        )
        for k in np.unique(labels := self.labels[picks]):
            chosen = np.flatnonzero(labels == k)
            for places in (chosen[some] for some in spans(len(chosen), _CHUNK // max(size, 1))):
                shared, effects = draw_coefficients(self.components[k], groups, len(places), rng)
                yield Draws(places, picks[places], shared, tuple(groups), effects)
