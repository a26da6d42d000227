"""The posterior of one node, as a user reads it.

A mixture's `labels` and a parameter's `table` have a row for each of the engine's joint draws, so
draws made from the same rows are joint.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spvmp.arguments import check_draws, generator
from spvmp.arrays import Array
from spvmp.distributions.inverse_wishart import InverseWishart
from spvmp.distributions.log_normal import LogNormal
from spvmp.inference.hyperparameters.mixture import N_DRAWS, stratified_normals
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.kernels.blocks import square_root
from spvmp.posterior.marginals import NormalMixture, draw_summaries
from spvmp.toolkit.ports import read_only


class NodePosterior(ABC):
    """`mean` and `sd` have the shape of the unknown."""

    mean: Any
    sd: Any

    def draws(self, n: int, seed: Any = None) -> Array:
        """`n` draws, along the first axis."""
        rng = generator(seed)
        return self._draws(table_rows(check_draws(n, np.size(self.mean)), rng), rng)

    def __repr__(self) -> str:
        mean, sd = (
            np.array2string(np.asarray(each), precision=4, threshold=12) for each in (self.mean, self.sd)
        )
        return f"{type(self).__name__}(mean={mean}, sd={sd})"

    @abstractmethod
    def _draws(self, rows: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _interval(self, level: float) -> Array:
        """(entries, 2)."""


class CoefficientsPosterior(NodePosterior):
    """A mixture of normals, which under mean field has one component."""

    def __init__(self, weights: Array, components: Sequence[StructuredGaussian], labels: Array) -> None:
        self._components, self._labels = components, labels
        means = np.array([each.mean for each in components])
        self._margins = NormalMixture(
            weights, means, np.array([each.conditional_variances for each in components])
        )
        mean, variance = self._margins.moments()
        self.mean, self.sd = read_only(mean), read_only(np.sqrt(variance))

    @cached_property
    def covariance(self) -> Array:
        weights, shifts = self._margins.weights, self._margins.means - self.mean
        within = (
            weight * each.root_covariance for weight, each in zip(weights, self._components, strict=True)
        )
        return read_only(sum(within, shifts.T * weights @ shifts))

    def _draws(self, rows: Array, rng: np.random.Generator) -> Array:
        draws, labels = rng.standard_normal((len(rows), len(self.mean))), self._labels[rows]
        for label in np.unique(labels):
            chosen, gaussian = labels == label, self._components[label]
            draws[chosen] = gaussian.mean + draws[chosen] @ square_root(gaussian.root_covariance).T
        return draws

    def _interval(self, level: float) -> Array:
        return self._margins.summaries(level)[:, 2:]


class IntegratedPosterior(NodePosterior):
    """A parameter that is known only through equally weighted draws."""

    def __init__(self, table: Array) -> None:
        self._table = table
        self.mean, self.sd = _plain(table.mean(axis=0)), _plain(table.std(axis=0))

    def __getattr__(self, name: str) -> Any:
        hint = " Only a mean-field posterior has that: see result.mean_field." * (name in ("shape", "scale"))
        raise AttributeError(f"{type(self).__name__} has no {name!r}.{hint}")

    def _draws(self, rows: Array, rng: np.random.Generator) -> Array:
        return self._table[rows]

    def _interval(self, level: float) -> Array:
        return draw_summaries(self._table.reshape(len(self._table), -1).T, level)[:, 2:]


class _ExactPosterior(NodePosterior):
    """A distribution that is drawn from afresh, each time from `_n_normals` standard normals."""

    _n_normals = 1

    def _interval(self, level: float) -> Array:
        return IntegratedPosterior(self._from_normals(stratified_normals(self._n_normals)))._interval(level)

    def _draws(self, rows: Array, rng: np.random.Generator) -> Array:
        return self._from_normals(rng.standard_normal((len(rows), self._n_normals)))

    @abstractmethod
    def _from_normals(self, normals: Array) -> Array: ...


class InverseWishartPosterior(_ExactPosterior):
    """Inverse-Wishart(`shape`, `scale`). A moment that does not exist is infinite."""

    def __init__(self, distribution: InverseWishart, is_scalar: bool) -> None:
        self._distribution, self._entries = distribution, (..., 0, 0) if is_scalar else (...,)
        scale, size = distribution.scale, len(distribution.scale)
        self._n_normals = size if distribution.diagonal else size * (size + 1) // 2
        free = np.eye(size, dtype=bool) | (not distribution.diagonal)
        spare = distribution.shape - (1 if distribution.diagonal else size)
        mean = variance = np.full_like(scale, np.inf)
        if spare > 1:
            mean = scale / (spare - 1)
        if spare > 3:
            products = np.outer(mean.diagonal(), mean.diagonal())
            variance = ((spare + 1) * mean**2 + (spare - 1) * products) / (spare * (spare - 3))
        self.shape = float(distribution.shape)
        self.scale, self.mean, self.sd = (
            _plain(np.where(free, each, 0)[self._entries]) for each in (scale, mean, np.sqrt(variance))
        )

    def _from_normals(self, normals: Array) -> Array:
        return self._distribution.from_normals(normals)[self._entries]


class LogNormalPosterior(_ExactPosterior):
    def __init__(self, distribution: LogNormal) -> None:
        self._distribution = distribution
        with np.errstate(over="ignore"):
            self.mean = float(np.exp(distribution.mean + distribution.variance / 2))
            self.sd = float(self.mean * np.sqrt(np.expm1(distribution.variance)))

    def _from_normals(self, normals: Array) -> Array:
        return self._distribution.from_normals(normals)


def table_rows(count: int, rng: np.random.Generator) -> Array:
    """Rows at random, none repeated until all are used."""
    return np.resize(rng.permutation(N_DRAWS), count)


def _plain(values: Any) -> Any:
    return read_only(values) if np.ndim(values) else float(values)
