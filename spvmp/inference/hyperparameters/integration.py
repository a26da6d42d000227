"""Integrate over the parameters ψ, with an effort that suits the problem.

Sharply determined axes are left to their normal approximation. One loose axis is integrated on the
grid of its profile, and several by importance sampling. The effort depends on counts of operations,
never on a clock, so the same data always give the same numbers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spvmp.arrays import Array
from spvmp.inference.hyperparameters.importance import ImportanceSampler
from spvmp.inference.hyperparameters.log_posterior import HyperparameterPosterior
from spvmp.inference.hyperparameters.mixture import (
    N_DRAWS,
    Approximation,
    MixtureBuilder,
    bounded_exp,
    stratified_normals,
)
from spvmp.inference.hyperparameters.profiles import Axis, Profile, axes_of, walk
from spvmp.inference.vmp.graph import State
from spvmp.inference.vmp.quasi_newton import Point

_BUDGET = 5e8  # nanoseconds
_MOST_RESTARTS = 2
# Leaving a coordinate this many standard deviations from its best costs the log density under 0.05.
_SLACK = 0.3


@dataclass(frozen=True)
class Effort:
    """An axis is loose from `least_sd` up. Walks take steps of `stride` and stop at `depth`."""

    least_sd: float
    stride: float
    depth: float


THOROUGH = Effort(0.04, 1.1, 6.0)
SPARING = Effort(0.06, 1.5, 3.5)


@dataclass(frozen=True)
class Integral:
    """`effective_size` is that of the `n_points` importance points, or None if none were needed."""

    mixture: Approximation
    mode: State
    converged: bool
    n_coordinates: int
    n_points: int
    effective_size: float | None = None


def integrate(log_posterior: HyperparameterPosterior, state: State, most_components: int) -> Integral:
    """Start from the converged mean-field `state`."""
    mode, covariance, converged = log_posterior.find_mode(state)
    for restarts in range(_MOST_RESTARTS + 1):
        survey = _Profiles(log_posterior, mode, covariance, most_components)
        if survey.highest.value < mode.value + 1 or restarts == _MOST_RESTARTS:
            break
        covariance = log_posterior.covariance(survey.highest, np.sqrt(covariance.diagonal()))
        mode, covariance, converged = log_posterior.climb(survey.highest, covariance)
    return survey.integral(converged)


class _Profiles:
    """The profiles around one mode."""

    def __init__(
        self, log_posterior: HyperparameterPosterior, mode: Point, covariance: Array, most_components: int
    ) -> None:
        self.log_posterior, self.mode, self.highest = log_posterior, mode, mode
        effort = THOROUGH if _BUDGET / log_posterior.work > 200 else SPARING
        axes = axes_of(covariance)
        self.loose = [axis for axis in axes if axis.sd >= effort.least_sd]
        self.sharp: list[Axis] = axes[len(self.loose) :]
        self.centre = mode.psi + (self.loose[-1].later if self.loose else covariance) @ mode.gradient
        is_sharp = covariance.diagonal() < effort.least_sd**2
        self._slack = _SLACK * is_sharp / np.sqrt(np.linalg.inv(covariance).diagonal())
        self.cells = MixtureBuilder(log_posterior.graph, mode.state, most_components)
        self.n_steps = 0
        self.profiles: list[Profile] = [
            walk(log_posterior, mode, axis, effort.stride, effort.depth, self._steadied, self._visit)
            for axis in self.loose
        ]

    def integral(self, converged: bool) -> Integral:
        n_loose, size = len(self.loose), len(self.centre)
        normals, effective_size = stratified_normals(size), None
        scores, sharp = normals[:, :n_loose], normals[:, n_loose:]
        if n_loose == 0:
            self.cells.add(0, self.mode.state, 1.0)
            cells, n_points = np.zeros(N_DRAWS, np.int64), 1
        elif n_loose == 1:
            cells, n_points = self.cells.at_quantiles(ndtr(scores[:, 0])), self.n_steps
        else:
            sampler = ImportanceSampler(
                self.log_posterior, self.mode, self.profiles, lambda at: self._steadied(self._psi(at))
            )
            sample = sampler.sample(self._count(), self.cells)
            scores, cells = sample.smoothed(scores)
            n_points, effective_size = len(sample.weights), sample.effective_size
        psi = self._psi(scores) + sharp @ np.reshape(
            [axis.sd * axis.direction for axis in self.sharp], (-1, size)
        )
        mixture = self.cells.mixture(
            cells, {node: node.values(psi[:, at]) for node, at in self.log_posterior.places.items()}
        )
        converged = converged and self.log_posterior.n_stalled <= self.log_posterior.n_refreshed / 4
        return Integral(mixture, self.mode.state, converged, size, n_points, effective_size)

    def _psi(self, scores: Array) -> Array:
        pairs = zip(self.profiles, scores.T, strict=True)
        centres = np.tile(self.centre, (len(scores), 1))
        return sum((profile.displacement(profile.distance(score)) for profile, score in pairs), centres)

    def _steadied(self, psi: Array) -> Array:
        """Sharp coordinates that would hardly move stay at the mode, so that its eliminations serve again."""
        return np.where(np.abs(psi - self.mode.psi) < self._slack, self.mode.psi, psi)

    def _count(self) -> int:
        """A power of two, as Sobol points need."""
        n_loose = len(self.loose)
        wanted = min(
            max(_BUDGET / self.log_posterior.work, 5 * n_loose, 16), max(64 * (n_loose - 1), 5 * n_loose), 512
        )
        return 1 << int(np.log2(max(wanted, 4 * n_loose)))

    def _visit(self, step: int, point: Point, log_weight: float) -> None:
        if point.value > self.highest.value:
            self.highest = point
        if len(self.loose) == 1:
            reach = (self.cells.capacity - 1) // 2
            self.cells.add(min(max(step, -reach), reach), point.state, bounded_exp(log_weight))
            self.n_steps += 1
