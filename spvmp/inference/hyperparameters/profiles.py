"""A map from standard normal scores to ψ, built from profiles of the log posterior.

Like INLA (Rue, Martino and Chopin, 2009), it steps out from the mode until the density has fallen away.
Coordinates are taken widest first. Each is an axis: as it moves, the later coordinates follow their
conditional mode. ψ is the mode plus the axes' displacements, a triangular map of unit Jacobian, so the
profiles along the axes multiply to a proposal with the posterior's own skew, curvature and long tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import cosh, sinh

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.inference.hyperparameters.log_posterior import HyperparameterPosterior, ProfilePath
from spvmp.inference.options import ProfileGrid, ProfileOptions
from spvmp.inference.vmp.quasi_newton import Point

# Beyond this normal score, a probability cannot be told from 1 with any precision.
_MOST_SCORE = 7


@dataclass(frozen=True)
class Axis:
    """The normal approximation along an axis. `later` is the later coordinates' covariance given it."""

    pivot: int
    sd: float
    direction: Array
    later: Array


def axes_of(covariance: Array, first: Sequence[int] = ()) -> list[Axis]:
    """A pivoted Cholesky factorisation, which takes these coordinates `first`."""
    axes: list[Axis] = []
    for step in range(len(covariance)):
        k = first[step] if step < len(first) else int(covariance.diagonal().argmax())
        variance, direction = covariance[k, k], covariance[k] / covariance[k, k]
        covariance = covariance - variance * np.outer(direction, direction)
        covariance[k] = covariance[:, k] = 0
        axes.append(Axis(k, float(np.sqrt(variance)), direction, covariance))
    return axes


class Profile:
    """The density along an axis, from its logs at the increasing distances `knots`."""

    def __init__(
        self, knots: Array, log_densities: Array, displacements: Array, options: ProfileOptions
    ) -> None:
        self.knots, self.displacements = knots, displacements
        self._grid, self._log_densities = _interpolate(knots, log_densities - log_densities.max(), options)
        density = np.exp(self._log_densities)
        below = np.concatenate([[0], np.cumsum(np.diff(self._grid) * (density[1:] + density[:-1]))])
        self._scores = ndtri(np.clip(below / below[-1], ndtr(-_MOST_SCORE), ndtr(_MOST_SCORE)))

    def distance(self, scores: Array) -> Array:
        return np.interp(scores, self._scores, self._grid)

    def log_density(self, distances: Array) -> Array:
        """Up to a constant."""
        return np.interp(distances, self._grid, self._log_densities)

    def displacement(self, distances: Array) -> Array:
        """(distances, coordinates), continued in a straight line beyond the knots."""
        left = np.clip(self.knots.searchsorted(distances) - 1, 0, len(self.knots) - 2)
        share = ((distances - self.knots[left]) / np.diff(self.knots)[left])[:, None]
        return (1 - share) * self.displacements[left] + share * self.displacements[left + 1]


def profile_along(
    log_posterior: HyperparameterPosterior,
    mode: Point,
    axis: Axis,
    grid: ProfileGrid,
    snap: Callable[[Array], Array],
    visit: Callable[[int, Point, float], None],
) -> Profile:
    """Step both ways from the mode, over the `grid`.

    Points are evaluated where `snap` puts them.
    `visit` hears each step's number, its point, and its log weight in the trapezoid rule.
    """
    options = log_posterior.options.profiles
    first = min(grid.stride * axis.sd, options.longest_first_step)
    correction, gain = _newton_step(mode, axis, options)
    found = {0.0: (gain, correction)}
    visit(0, mode, gain)
    for side in (1, -1):
        near, distance, offset, heading = mode, 0.0, correction, axis.direction
        path = ProfilePath(log_posterior, mode)
        for k in range(1, options.most_steps + 1):
            step = side * first * options.even_steps * sinh(k / options.even_steps) - distance
            distance += step
            point = path.at(snap(mode.psi + offset + step * heading), distance, near.state)
            if point is None:
                found[distance] = -options.tail_depth, offset + step * heading
                break
            point, shift, gain = _corrected(log_posterior, point, axis)
            height, near = point.value + gain - mode.value, point
            heading, offset = (point.psi + shift - mode.psi - offset) / step, point.psi + shift - mode.psi
            found[distance] = max(height, -options.tail_depth), offset
            visit(side * k, point, height + np.log(cosh(k / options.even_steps)))
            if height < -grid.depth:
                break
    knots = sorted(found)
    heights, displacements = zip(*(found[knot] for knot in knots), strict=True)
    return Profile(np.array(knots), np.array(heights), np.array(displacements) - correction, options)


def _corrected(
    log_posterior: HyperparameterPosterior, point: Point, axis: Axis
) -> tuple[Point, Array, float]:
    """Move towards the conditional mode until the rest of the way can be left to a Newton step."""
    options = log_posterior.options.profiles
    shift, gain = _newton_step(point, axis, options)
    for _ in range(options.most_corrections):
        if gain < options.unchecked_gain:
            break
        higher = log_posterior.at(point.psi + shift, point.state)
        if higher is None or higher.value < point.value:
            return point, 0 * shift, 0.0
        point = higher
        shift, gain = _newton_step(point, axis, options)
    return point, shift, gain


def _newton_step(point: Point, axis: Axis, options: ProfileOptions) -> tuple[Array, float]:
    """The Newton step in the later coordinates, and what it should gain."""
    step = axis.later @ point.gradient
    share = options.longest_correction / max(np.abs(step).max(), options.longest_correction)
    return share * step, (share - share**2 / 2) * float(step @ point.gradient)


def _interpolate(knots: Array, heights: Array, options: ProfileOptions) -> tuple[Array, Array]:
    """A fine grid through the knots, and exponential tails beyond them.

    Each interval bends as its two ends do, by their harmonic mean: exact for a normal, and safe at a cliff.
    """
    widths = np.diff(knots)
    slopes = np.diff(heights) / widths
    bends = np.diff(slopes) / (widths[1:] + widths[:-1])
    left, right = np.concatenate([bends[:1], bends]), np.concatenate([bends, bends[-1:]])
    agree = left * right > 0
    bends = np.where(agree, 2 * left * right / np.where(agree, left + right, 1), 0)
    share = np.linspace(0, 1, options.points_per_interval, endpoint=False)
    inner = knots[:-1, None] + widths[:, None] * share
    curve = (
        heights[:-1, None] + (inner - knots[:-1, None]) * (slopes + bends * widths * (share[:, None] - 1)).T
    )
    fall = np.linspace(0, options.tail_depth / 2, options.points_per_tail)
    low_rate, high_rate = np.maximum([slopes[0], -slopes[-1]], options.least_tail_rate)
    grid = np.concatenate([knots[0] - fall[:0:-1] / low_rate, inner.ravel(), knots[-1] + fall / high_rate])
    return grid, np.concatenate([heights[0] - fall[:0:-1], curve.ravel(), heights[-1] - fall])
