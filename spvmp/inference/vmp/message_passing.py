"""Variational message passing to convergence."""

from collections.abc import Callable
from math import inf

from spvmp.arrays import Array
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.fixed_point import DampedFixedPoint
from spvmp.inference.vmp.graph import Graph, State
from spvmp.inference.vmp.quasi_newton import Point

_JOINT_PASSES, _JOINT_LEAST_SHARE = 30, 0.1
_NESTED_PASSES = 200
_FINEST_NESTED = 1e-5
# A fit that stalls has converged for all purposes if it can gain less than this.
STALLED = 0.02


class MessagePassing:
    """`swept` hears the bound after each accepted sweep. A hard fit gets about `patience` passes."""

    def __init__(
        self, graph: Graph, swept: Callable[[float], None] = lambda _: None, patience: int = 1500
    ) -> None:
        self.ascent, self.swept, self.patience = CoordinateAscent(graph), swept, patience

    def run(self, start: State, tolerance: float) -> tuple[State, bool]:
        """Go on until the bound can gain less than `tolerance`. Raises `LinAlgError` if it cannot start."""
        ascent = self.ascent
        if not ascent.graph.non_conjugate:
            state = ascent.maximise(start.q, {}, tolerance, lambda state: self.swept(state.bound))
            return state, ascent.converged
        state, left = DampedFixedPoint(ascent, _JOINT_PASSES, _JOINT_LEAST_SHARE).run(
            start if start.bound > -inf else ascent.relax(start.q, start.held), tolerance, self.swept
        )
        if left <= tolerance and ascent.converged:
            return state, True
        return self._nested(state, max(tolerance, _FINEST_NESTED))

    def _nested(self, state: State, tolerance: float) -> tuple[State, bool]:
        """Slower but surer: converge the messages at each trial of the variances."""
        ascent = self.ascent
        fixed_point = DampedFixedPoint(CoordinateAscent(ascent.graph, ascent.variances), _NESTED_PASSES)
        inner = min(tolerance / 10, 1e-3)
        state, left = fixed_point.run(state, inner, self.swept)
        if not ascent.variances:
            return state, left < max(tolerance, STALLED)

        def objective(psi: Array, near: Point) -> Point | None:
            if fixed_point.passes > self.patience:
                return None
            state, _ = fixed_point.run(ascent.relax(ascent.moved(near.state.q, psi), near.state.held), inner)
            return ascent.point(state, psi)

        optimiser = ascent.new_optimiser(state.q)
        top, converged = optimiser.climb(
            objective, ascent.point(state), tolerance, lambda top: self.swept(top.value)
        )
        state, left = fixed_point.run(top.state, inner)
        return state, converged and left < max(tolerance, STALLED)
