"""Variational message passing to convergence."""

from collections.abc import Callable
from math import inf

from spvmp.arrays import Array
from spvmp.inference.graph import Graph, State
from spvmp.inference.quasi_newton import Point
from spvmp.inference.refreshing import Refresher
from spvmp.inference.settling import Settler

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
        self.settler, self.swept, self.patience = Settler(graph), swept, patience

    def run(self, start: State, tolerance: float) -> tuple[State, bool]:
        """Go on until the bound can gain less than `tolerance`. Raises `LinAlgError` if it cannot start."""
        settler = self.settler
        if not settler.graph.non_conjugate:
            state = settler.settle(start.q, {}, tolerance, lambda state: self.swept(state.bound))
            return state, settler.converged
        state, left = Refresher(settler, _JOINT_PASSES, _JOINT_LEAST_SHARE).run(
            start if start.bound > -inf else settler.relax(start.q, start.held), tolerance, self.swept
        )
        if left <= tolerance and settler.converged:
            return state, True
        return self._nested(state, max(tolerance, _FINEST_NESTED))

    def _nested(self, state: State, tolerance: float) -> tuple[State, bool]:
        """Slower but surer: converge the messages at each trial of the variances."""
        settler = self.settler
        refresher = Refresher(Settler(settler.graph, settler.variances), _NESTED_PASSES)
        inner = min(tolerance / 10, 1e-3)
        state, left = refresher.run(state, inner, self.swept)
        if not settler.variances:
            return state, left < max(tolerance, STALLED)

        def objective(psi: Array, near: Point) -> Point | None:
            if refresher.passes > self.patience:
                return None
            state, _ = refresher.run(settler.relax(settler.moved(near.state.q, psi), near.state.held), inner)
            return settler.point(state, psi)

        climber = settler.new_climber(state.q)
        top, converged = climber.climb(
            objective, settler.point(state), tolerance, lambda top: self.swept(top.value)
        )
        state, left = refresher.run(top.state, inner)
        return state, converged and left < max(tolerance, STALLED)
