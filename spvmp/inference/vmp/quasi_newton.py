"""Climb the bound as a function of a few coordinates, whose gradient the messages give for free."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.inference.vmp.graph import State

_MOST_STEPS = 500
_MOST_RETREATS = 5
# Coordinates are logs, so this is a factor of about 4 in a standard deviation.
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Point:
    psi: Array
    gradient: Array
    state: State

    @property
    def value(self) -> float:
        return self.state.bound


# Evaluates the bound at new coordinates, starting from a nearby point. None if it cannot be evaluated.
Objective = Callable[[Array, Point], Point | None]


class QuasiNewton:
    """Damped BFGS that only takes steps which raise the bound. It keeps its curvature between climbs."""

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance  # the inverse of minus the Hessian

    def gain(self, point: Point) -> float:
        """How far the bound is expected still to rise."""
        return float(point.gradient @ self.covariance @ point.gradient) / 2

    def climb(
        self,
        objective: Objective,
        point: Point,
        tolerance: float,
        accepted: Callable[[Point], None] = lambda _: None,
        reach: float = np.inf,
    ) -> tuple[Point, bool]:
        """The highest point found within about `reach`, and whether less than `tolerance` was left there."""
        start = point.psi
        for _ in range(_MOST_STEPS):
            if self.gain(point) < tolerance + point.state.rounding:
                return point, True
            room = reach - np.abs(point.psi - start).max()
            if room < reach / 4:
                break
            higher = self._step(objective, point, min(room, _LONGEST_STEP))
            if higher is None:  # the bound is too noisy to climb, which is harmless this near the top
                return point, self.gain(point) < max(tolerance, 0.05) + 100 * point.state.rounding
            point = higher
            accepted(point)
        return point, False

    def _step(self, objective: Objective, point: Point, longest: float) -> Point | None:
        direction = self.covariance @ point.gradient
        length = min(1.0, longest / np.abs(direction).max())
        for _ in range(_MOST_RETREATS):
            try:
                trial = objective(point.psi + length * direction, point)
            except (LinAlgError, OverflowError):
                trial = None
            if trial is not None and trial.value >= point.value:
                self._learn(length * direction, point.gradient - trial.gradient, length * point.gradient)
                return trial
            promised = length * float(point.gradient @ direction)
            shortfall = np.inf if trial is None else point.value + promised - trial.value
            length *= max(promised / (2 * shortfall), 0.1)
        return None

    def _learn(self, step: Array, change: Array, expected_change: Array) -> None:
        # Powell's damping: where the bound is not concave, steps lengthen by at most this factor.
        most_growth = 8
        curvature, expected = step @ change, step @ expected_change
        if curvature < expected / most_growth:
            share = (1 - 1 / most_growth) * expected / (expected - curvature)
            change = share * change + (1 - share) * expected_change
            curvature = step @ change
        image = self.covariance @ change / curvature
        cross = np.outer(step, (1 + change @ image) / (2 * curvature) * step - image)
        self.covariance = self.covariance + cross + cross.T


def consecutive(sizes: list[int]) -> list[slice]:
    """Where each node's coordinates lie in the whole vector."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
