"""BFGS with Powell's (1978) damping and a backtracking line search (Nocedal and Wright, 2006).

It maximises the bound over a few coordinates, whose gradient the messages give for free.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.inference.options import QuasiNewtonOptions
from spvmp.inference.vmp.graph import State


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
    """Damped BFGS that only takes steps which raise the bound. It keeps its curvature between runs."""

    def __init__(self, covariance: Array, options: QuasiNewtonOptions) -> None:
        self.options = options
        self.covariance = covariance  # the inverse of minus the Hessian

    def gain(self, point: Point) -> float:
        """How far the bound is expected still to rise."""
        return float(point.gradient @ self.covariance @ point.gradient) / 2

    def maximise(
        self,
        objective: Objective,
        point: Point,
        tolerance: float,
        accepted: Callable[[Point], None] = lambda _: None,
        radius: float = np.inf,
    ) -> tuple[Point, bool]:
        """The highest point found within about `radius`, and whether less than `tolerance` was left there."""
        start, options = point.psi, self.options
        for _ in range(options.most_steps):
            if self.gain(point) < tolerance + point.state.rounding:
                return point, True
            room = radius - np.abs(point.psi - start).max()
            if room < options.least_room * radius:
                break
            higher = self._step(objective, point, min(room, options.longest_step))
            if higher is None:
                return point, self.gain(point) < max(
                    tolerance, options.noise_tolerance
                ) + options.noise_roundings * point.state.rounding
            point = higher
            accepted(point)
        return point, False

    def _step(self, objective: Objective, point: Point, longest: float) -> Point | None:
        direction = self.covariance @ point.gradient
        length = min(1.0, longest / np.abs(direction).max())
        for _ in range(self.options.most_backtracks):
            try:
                trial = objective(point.psi + length * direction, point)
            except (LinAlgError, OverflowError):
                trial = None
            if trial is not None and trial.value >= point.value:
                self._update(length * direction, point.gradient - trial.gradient, length * point.gradient)
                return trial
            promised = length * float(point.gradient @ direction)
            shortfall = np.inf if trial is None else point.value + promised - trial.value
            length *= max(promised / (2 * shortfall), self.options.least_backtrack)
        return None

    def _update(self, step: Array, change: Array, expected_change: Array) -> None:
        most_growth = self.options.most_growth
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
