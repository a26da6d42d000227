"""Adaptive importance sampling in the normal scores of the profiles, at scrambled Sobol' (1967) points.

Batches are pooled by their effective sample sizes (Kong, 1992). Draws come from the weighted points by
kernel smoothing with shrinkage (Liu and West, 2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spvmp.arrays import Array
from spvmp.distributions.quadrature import quasi_normals
from spvmp.inference.hyperparameters.log_posterior import HyperparameterPosterior
from spvmp.inference.hyperparameters.mixture import N_DRAWS, MixtureBuilder, bounded_exp
from spvmp.inference.hyperparameters.profiles import Profile
from spvmp.inference.options import ImportanceOptions
from spvmp.inference.vmp.quasi_newton import Point


@dataclass(frozen=True)
class Sample:
    """Weighted points, by their normal `scores`, and the cell of each."""

    scores: Array
    weights: Array
    cells: Array

    @property
    def effective_size(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance, drawn towards the profiles' own where the points are too few to tell."""
        shares, size = self.weights / self.weights.sum(), self.scores.shape[1]
        mean = shares @ self.scores
        covariance = (self.scores - mean).T * shares @ (self.scores - mean)
        trust = self.effective_size / (self.effective_size + size)
        return mean, trust * covariance + (1 - trust) * np.eye(size)

    def smoothed(self, normals: Array, options: ImportanceOptions) -> tuple[Array, Array]:
        """Equally weighted scores and their cells: points resampled, then smoothed at the same variance."""
        below = np.cumsum(self.weights)
        chosen = below.searchsorted((np.arange(N_DRAWS) + 0.5) / N_DRAWS * below[-1])
        chosen = np.random.default_rng(1).permutation(chosen)
        mean, covariance = self.moments()
        bandwidth = min(options.bandwidth * self.effective_size ** (-1 / 5), options.widest_bandwidth)
        noise = normals @ np.linalg.cholesky(covariance).T
        return mean + np.sqrt(1 - bandwidth**2) * (
            self.scores[chosen] - mean
        ) + bandwidth * noise, self.cells[chosen]


class ImportanceSampler:
    """`to_psi` maps rows of scores, one for each profile, to coordinates."""

    def __init__(
        self,
        log_posterior: HyperparameterPosterior,
        mode: Point,
        profiles: Sequence[Profile],
        to_psi: Callable[[Array], Array],
    ) -> None:
        self.log_posterior, self.mode, self.profiles, self.to_psi = log_posterior, mode, profiles, to_psi
        self.options = log_posterior.options.importance

    def sample(self, count: int, cells: MixtureBuilder) -> Sample:
        """Add batches of points to `cells`, refitting the proposal between them, until there are enough."""
        size = len(self.profiles)
        mean, covariance = np.zeros(size), np.eye(size)
        total = Sample(np.empty((0, size)), np.empty(0), np.empty(0, np.int64))
        for batch_number in range(self.options.most_batches):
            normals = quasi_normals(count, size, batch_number)
            widened = (1 + self.options.widening / np.sqrt(size)) * np.linalg.cholesky(covariance)
            gathered = MixtureBuilder(self.log_posterior.graph, self.mode.state, self.log_posterior.options)
            batch = self._batch(mean + normals @ widened.T, -(normals**2).sum(axis=1) / 2, gathered)
            # Each batch estimates the whole posterior, and counts by its effective size.
            scale = batch.effective_size / batch.weights.sum()
            cells.absorb(gathered, scale)
            total = Sample(
                np.vstack([total.scores, batch.scores]),
                np.concatenate([total.weights, scale * batch.weights]),
                np.concatenate([total.cells, batch.cells]),
            )
            if total.effective_size >= self.options.enough * count:
                break
            mean, covariance = total.moments()
        return total

    def _batch(self, scores: Array, log_proposal: Array, gathered: MixtureBuilder) -> Sample:
        for profile, score in zip(self.profiles, scores.T, strict=True):
            log_proposal = log_proposal + profile.log_density(profile.distance(score)) + score**2 / 2
        psi, cells = self.to_psi(scores), self._cells(scores, gathered.capacity)
        weights = np.zeros(len(scores))
        last, last_scores = self.mode.state, 0 * scores[0]
        for k in np.argsort(cells, kind="stable"):
            near = (
                last
                if np.linalg.norm(scores[k] - last_scores) < np.linalg.norm(scores[k])
                else self.mode.state
            )
            if (state := self.log_posterior.state_at(psi[k], near)) is not None:
                weights[k] = bounded_exp(state.bound - self.mode.value - log_proposal[k])
                gathered.add(int(cells[k]), state, weights[k])
                last, last_scores = state, scores[k]
        if not weights.any():
            raise np.linalg.LinAlgError("the bound cannot be evaluated around its mode")
        return Sample(scores, weights, cells)

    def _cells(self, scores: Array, capacity: int) -> Array:
        """Halve the scores' space repeatedly, each time across the axis that is then widest."""
        spreads = [np.ptp(profile.distance(np.array([-1, 1]))) for profile in self.profiles]
        widths = np.minimum(spreads, self.options.widest_cell_axis)
        places, cells = np.clip(ndtr(scores), 0, np.nextafter(1, 0)), np.zeros(len(scores), np.int64)
        for _ in range(capacity.bit_length() - 1):
            axis = widths.argmax()
            upper, places[:, axis] = np.divmod(2 * places[:, axis], 1)
            cells = 2 * cells + upper.astype(np.int64)
            widths[axis] /= 2
        return cells
