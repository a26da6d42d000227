"""Numerical integration over the hyperparameters ψ, after INLA (Rue, Martino and Chopin, 2009).

Sharply determined axes are left to their normal approximation, unless the coefficients follow them. One
loose axis is integrated on the grid of its profile, and several by importance sampling. The number of points
depends on the model's size and on the posterior's shape, so the same data always give the same numbers.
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
from spvmp.inference.hyperparameters.profiles import Axis, Profile, axes_of, profile_along
from spvmp.inference.options import InferenceOptions, SizeClass
from spvmp.inference.vmp.graph import State
from spvmp.inference.vmp.quasi_newton import Point


@dataclass(frozen=True)
class Integral:
    """`effective_size` is that of the `n_points` importance points, or None if none were needed."""

    mixture: Approximation
    mode: State
    converged: bool
    n_coordinates: int
    n_points: int
    effective_size: float | None = None


def integrate(log_posterior: HyperparameterPosterior, state: State) -> Integral:
    """Start from the converged mean-field `state`."""
    options = log_posterior.options.profiles
    mode, covariance, converged = log_posterior.find_mode(state)
    for restarts in range(options.most_restarts + 1):
        holding = log_posterior.holding
        profiles = _Profiles(log_posterior, mode, covariance)
        if profiles.highest.value < mode.value + options.restart_gain or restarts == options.most_restarts:
            break
        log_posterior.holding = holding
        covariance = log_posterior.covariance(profiles.highest, np.sqrt(covariance.diagonal()))
        mode, covariance, converged = log_posterior.maximise(profiles.highest, covariance)
    return profiles.integral(converged)


def size_class(options: InferenceOptions, n_stored: int, n_rows: int) -> SizeClass:
    """`n_rows` counts the rows whose messages change with ψ."""
    return next(
        each for each in options.size_classes if n_stored <= each.most_stored and n_rows <= each.most_rows
    )


class _Profiles:
    """The profiles around one mode."""

    def __init__(self, log_posterior: HyperparameterPosterior, mode: Point, covariance: Array) -> None:
        graph, options = log_posterior.graph, log_posterior.options
        self.log_posterior, self.options, self.mode, self.highest = log_posterior, options, mode, mode
        self.size_class = size_class(options, graph.n_stored, 0 if log_posterior.holding else graph.n_rows)
        axes = axes_of(covariance)
        loose = [axis.pivot for axis in axes if axis.sd >= self.size_class.least_sd]
        coupled = [
            axis.pivot
            for axis in axes[len(loose) :]
            if log_posterior.moves_coefficients(mode, axis.pivot, axis.sd * axis.direction)
        ]
        axes = axes_of(covariance, loose + coupled) if coupled else axes
        self.loose = axes[: len(loose) + len(coupled)]
        self.sharp: list[Axis] = axes[len(self.loose) :]
        self.centre = mode.psi + (self.loose[-1].later if self.loose else covariance) @ mode.gradient
        is_sharp = covariance.diagonal() < self.size_class.least_sd**2
        is_sharp[coupled] = False
        self._slack = options.profiles.slack * is_sharp / np.sqrt(np.linalg.inv(covariance).diagonal())
        if len(self.loose) > 1 and self.sharp and not log_posterior.holding:
            # The messages may have failed only for a sharp parameter, which stays put from here on.
            step = options.laplace.probe_distance * sum(axis.sd * axis.direction for axis in self.loose)
            log_posterior.holding = all(
                log_posterior.can_hold(mode, self._snap(mode.psi + by)) for by in (step, -step)
            )
        self.cells = MixtureBuilder(graph, mode.state, options)
        self.n_steps = 0
        is_fine = len(self.loose) <= self.size_class.most_fine_axes and axes[0].sd > options.profiles.wide_sd
        grid = options.profiles.fine if is_fine else options.profiles.coarse
        self.profiles: list[Profile] = [
            profile_along(log_posterior, mode, axis, grid, self._snap, self._visit) for axis in self.loose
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
                self.log_posterior, self.mode, self.profiles, lambda at: self._snap(self._psi(at))
            )
            sample = sampler.sample(self._batch_size(), self.cells)
            scores, cells = sample.smoothed(scores, self.options.importance)
            n_points, effective_size = len(sample.weights), sample.effective_size
        psi = self._psi(scores) + sharp @ np.reshape(
            [axis.sd * axis.direction for axis in self.sharp], (-1, size)
        )
        mixture = self.cells.mixture(
            cells, {node: node.values(psi[:, at]) for node, at in self.log_posterior.places.items()}
        )
        most_stalled = self.options.laplace.most_stalled_share * self.log_posterior.n_refreshed
        converged = converged and self.log_posterior.n_stalled <= most_stalled
        return Integral(mixture, self.mode.state, converged, size, n_points, effective_size)

    def _psi(self, scores: Array) -> Array:
        pairs = zip(self.profiles, scores.T, strict=True)
        centres = np.tile(self.centre, (len(scores), 1))
        return sum((profile.displacement(profile.distance(score)) for profile, score in pairs), centres)

    def _snap(self, psi: Array) -> Array:
        """Sharp coordinates that would hardly move stay at the mode, so that its eliminations serve again."""
        return np.where(np.abs(psi - self.mode.psi) < self._slack, self.mode.psi, psi)

    def _batch_size(self) -> int:
        """A power of two, as Sobol points need."""
        n_loose, options = len(self.loose), self.options.importance
        wanted = min(options.points_per_further_axis * (n_loose - 1), self.size_class.most_points)
        return 1 << int(np.log2(max(wanted, options.least_points_per_axis * n_loose)))

    def _visit(self, step: int, point: Point, log_weight: float) -> None:
        if point.value > self.highest.value:
            self.highest = point
        if len(self.loose) == 1:
            last = (self.cells.capacity - 1) // 2
            self.cells.add(min(max(step, -last), last), point.state, bounded_exp(log_weight))
            self.n_steps += 1
