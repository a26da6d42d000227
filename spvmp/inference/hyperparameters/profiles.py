"""A map from standard normal scores to ψ, built by walking along the posterior's ridges.

Coordinates are taken widest first. Each is an axis: as it moves, the later coordinates follow their
conditional mode. ψ is the mode plus the axes' displacements, a triangular map of unit Jacobian, so the
profiles along the axes multiply to a proposal with the posterior's own skew, curvature and long tails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import cosh, sinh

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.inference.hyperparameters.log_posterior import HyperparameterPosterior, ProfilePath
from spvmp.inference.vmp.quasi_newton import Point

# Steps lengthen as sinh(k / _EVEN_STEPS), so a walk crosses a long tail quickly.
_EVEN_STEPS = 4.0
_MOST_STEPS = 14
_LONGEST_FIRST_STEP = 0.8
_LONGEST_CORRECTION = 0.7
_TAIL_DEPTH = 20.0


@dataclass(frozen=True)
class Axis:
    """The normal approximation along an axis. `later` is the later coordinates' covariance given it."""

    sd: float
    direction: Array
    later: Array


def axes_of(covariance: Array) -> list[Axis]:
    """A pivoted Cholesky factorisation."""
    axes = []
    for _ in covariance:
        k = int(covariance.diagonal().argmax())
        variance, direction = covariance[k, k], covariance[k] / covariance[k, k]
        covariance = covariance - variance * np.outer(direction, direction)
        covariance[k] = covariance[:, k] = 0
        axes.append(Axis(float(np.sqrt(variance)), direction, covariance))
    return axes


class Profile:
    """The density along an axis, from its logs at the increasing distances `knots`."""

    def __init__(self, knots: Array, log_densities: Array, displacements: Array) -> None:
        self.knots, self.displacements = knots, displacements
        self._grid, self._log_densities = _interpolate(knots, log_densities - log_densities.max())
        density = np.exp(self._log_densities)
        below = np.concatenate([[0], np.cumsum(np.diff(self._grid) * (density[1:] + density[:-1]))])
        self._scores = ndtri(np.clip(below / below[-1], ndtr(-7), ndtr(7)))

    def distance(self, scores: Array) -> Array:
        return np.interp(scores, self._scores, self._grid)

    def log_density(self, distances: Array) -> Array:
        """Up to a constant."""
        return np.interp(distances, self._grid, self._log_densities)

    def displacement(self, distances: Array) -> Array:
        """(distances, coordinates), continued in a straight line beyond the walk."""
        left = np.clip(self.knots.searchsorted(distances) - 1, 0, len(self.knots) - 2)
        share = ((distances - self.knots[left]) / np.diff(self.knots)[left])[:, None]
        return (1 - share) * self.displacements[left] + share * self.displacements[left + 1]


def walk(
    log_posterior: HyperparameterPosterior,
    mode: Point,
    axis: Axis,
    stride: float,
    depth: float,
    steadied: Callable[[Array], Array],
    visit: Callable[[int, Point, float], None],
) -> Profile:
    """Step both ways, by `stride` standard deviations at first, until the log density has fallen by `depth`.

    Points are evaluated where `steadied` puts them.
    `visit` hears each step's number, its point, and its log weight in the trapezoid rule.
    """
    first = min(stride * axis.sd, _LONGEST_FIRST_STEP)
    correction, gain = _to_ridge(mode, axis)
    found = {0.0: (gain, correction)}
    visit(0, mode, gain)
    for side in (1, -1):
        near, distance, on_ridge, heading = mode, 0.0, correction, axis.direction
        path = ProfilePath(log_posterior, mode)
        for k in range(1, _MOST_STEPS + 1):
            step = side * first * _EVEN_STEPS * sinh(k / _EVEN_STEPS) - distance
            distance += step
            point = path.at(steadied(mode.psi + on_ridge + step * heading), distance, near.state)
            if point is None:
                found[distance] = -_TAIL_DEPTH, on_ridge + step * heading
                break
            point, shift, gain = _corrected(log_posterior, point, axis)
            height, near = point.value + gain - mode.value, point
            heading, on_ridge = (point.psi + shift - mode.psi - on_ridge) / step, point.psi + shift - mode.psi
            found[distance] = max(height, -_TAIL_DEPTH), on_ridge
            visit(side * k, point, height + np.log(cosh(k / _EVEN_STEPS)))
            if height < -depth:
                break
    knots = sorted(found)
    heights, displacements = zip(*(found[knot] for knot in knots), strict=True)
    return Profile(np.array(knots), np.array(heights), np.array(displacements) - correction)


def _corrected(
    log_posterior: HyperparameterPosterior, point: Point, axis: Axis
) -> tuple[Point, Array, float]:
    """Move onto the ridge until the rest of the way can be left to a Newton step."""
    shift, gain = _to_ridge(point, axis)
    for _ in range(4):
        if gain < 0.7:
            break
        higher = log_posterior.at(point.psi + shift, point.state)
        if higher is None or higher.value < point.value:
            return point, 0 * shift, 0.0
        point = higher
        shift, gain = _to_ridge(point, axis)
    return point, shift, gain


def _to_ridge(point: Point, axis: Axis) -> tuple[Array, float]:
    """The Newton step in the later coordinates, and what it should gain."""
    step = axis.later @ point.gradient
    share = _LONGEST_CORRECTION / max(np.abs(step).max(), _LONGEST_CORRECTION)
    return share * step, (share - share**2 / 2) * float(step @ point.gradient)


def _interpolate(knots: Array, heights: Array) -> tuple[Array, Array]:
    """A fine grid through the knots, and exponential tails beyond them.

    Each interval bends as its two ends do, by their harmonic mean: exact for a normal, and safe at a cliff.
    """
    widths = np.diff(knots)
    slopes = np.diff(heights) / widths
    bends = np.diff(slopes) / (widths[1:] + widths[:-1])
    left, right = np.concatenate([bends[:1], bends]), np.concatenate([bends, bends[-1:]])
    agree = left * right > 0
    bends = np.where(agree, 2 * left * right / np.where(agree, left + right, 1), 0)
    share = np.linspace(0, 1, 16, endpoint=False)
    inner = knots[:-1, None] + widths[:, None] * share
    curve = (
        heights[:-1, None] + (inner - knots[:-1, None]) * (slopes + bends * widths * (share[:, None] - 1)).T
    )
    fall = np.linspace(0, _TAIL_DEPTH / 2, 30)
    low_rate, high_rate = np.maximum([slopes[0], -slopes[-1]], 0.5)
    grid = np.concatenate([knots[0] - fall[:0:-1] / low_rate, inner.ravel(), knots[-1] + fall / high_rate])
    return grid, np.concatenate([heights[0] - fall[:0:-1], curve.ravel(), heights[-1] - fall])
