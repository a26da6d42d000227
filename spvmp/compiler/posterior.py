"""The fitted posterior, in the terms of the model and the units of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.update_state import UpdateState
from spvmp.families import Family
from spvmp.linalg.arrowhead.draws import draw_rows
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels.blocks import square_root
from spvmp.linalg.kernels.threads import blas
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import SparseRows


@dataclass(frozen=True)
class GroupVariance:
    """Draws (S, d, d) of the covariance of each run of d of a group's effects among `columns`."""

    columns: slice
    draws: Array


@dataclass(frozen=True)
class PredictorPosterior:
    """One linear predictor's coefficients: a Gaussian for each of the mixture's K components.

    `edf` is by smooth, and `smooth_sds` holds (S,) draws by penalty. `variances` is by grouping factor.
    """

    components: tuple[StructuredGaussian, ...]
    variances: tuple[tuple[GroupVariance, ...], ...]
    edf: dict[str, float]
    smooth_sds: dict[str, Array]

    @property
    def layout(self) -> Layout:
        return self.components[0].layout

    @cached_property
    def mean(self) -> Array:
        """(K, p), for the shared coefficients."""
        return np.array([each.mean[: self.layout.n_shared] for each in self.components])

    @cached_property
    def covariance(self) -> Array:
        """(K, p, p), for the shared coefficients."""
        shared = slice(self.layout.n_shared)
        return np.array([each.root_covariance[shared, shared] for each in self.components])

    @blas.serial()
    def moments(self, matrix: SparseRows) -> tuple[Array, Array]:
        """Each component's mean and variance of each row, both (K, rows). Unseen groups add nothing."""
        rows = arrange(self.layout, matrix)
        means, variances = np.empty((2, len(self.components), len(matrix)))
        for k, component in enumerate(self.components):
            means[k], variances[k] = rows.moments(component)
        return means, variances

    @blas.serial()
    def draw(self, labels: Array, matrix: SparseRows, rng: np.random.Generator) -> Array:
        """One joint draw of the rows from each labelled component, (labels, rows)."""
        rows = arrange(self.layout, matrix)
        draws = np.empty((len(labels), len(matrix)))
        for k in np.unique(labels):
            chosen = np.flatnonzero(labels == k)
            draws[chosen] = draw_rows(self.components[k], rows, len(chosen), rng).T
        return draws

    def draw_shared(self, labels: Array, rng: np.random.Generator) -> Array:
        """One draw of the shared coefficients from each labelled component, (labels, p)."""
        draws = rng.standard_normal((len(labels), self.layout.n_shared))
        for k in np.unique(labels):
            chosen = labels == k
            draws[chosen] = self.mean[k] + draws[chosen] @ square_root(self.covariance[k]).T
        return draws

    def group_moments(self, factor: int) -> tuple[Array, Array]:
        """The means (K, groups, q) and covariances (K, groups, q, q) of a factor's effects."""
        means = np.array([self.layout.effects(each.mean, factor) for each in self.components])
        return means, np.array([each.group_covariances(factor) for each in self.components])

    def new_group_covariance(self, factor: int) -> Array:
        """Draws (S, q, q) of the covariance of an unseen group's effects."""
        blocks, width = self.variances[factor], self.layout.shapes[factor][1]
        covariance = np.zeros((len(blocks[0].draws), width, width))
        for block in blocks:
            size = block.draws.shape[1]
            for start in range(block.columns.start, block.columns.stop, size):
                covariance[:, start : start + size, start : start + size] = block.draws
        return covariance


@dataclass(frozen=True)
class Posterior:
    """A mixture of K Gaussians for the coefficients, beside S equally weighted draws of the other parameters.

    Draw s goes with component `labels[s]`, and the draws are in no particular order. `scalars` holds
    those that users see, by name. `notes` are for the summary, and `warnings` are also to be warned of.
    `memory` is what an update needs of the rows already seen.
    `family` is the model's, with anything that it learned from the rows.
    """

    family: Family
    weights: Array
    predictors: tuple[PredictorPosterior, ...]
    labels: Array
    scalars: dict[str, Array]
    elbo: Array
    converged: bool
    method: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    memory: UpdateState

    def validate(self) -> None:
        """Raise `ValueError` unless the arrays fit together. Kernels do not check their indices."""
        count = len(self.weights)
        sound = self.weights.ndim == 1 and (self.weights >= 0).all() and np.isclose(self.weights.sum(), 1)
        sound = (
            sound and self.labels.dtype.kind == "i" and 0 <= self.labels.min() <= self.labels.max() < count
        )
        sound = sound and all(draws.shape == self.labels.shape for draws in self.scalars.values())
        if not (sound and all(len(each.components) == count for each in self.predictors)):
            raise ValueError("the mixture's parts do not match")
        for predictor in self.predictors:
            predictor.layout.validate()
            for component in predictor.components:
                if component.layout is not predictor.layout:
                    raise ValueError("the mixture's components are laid out differently")
                component.validate()
        self.memory.validate([each.layout for each in self.predictors])
