"""Variational message passing (Winn and Bishop, 2005) on fragments (Wand, 2017), run to convergence."""

from collections.abc import Callable
from math import inf

from spvmp.arrays import Array
from spvmp.inference.options import InferenceOptions
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.fixed_point import DampedFixedPoint
from spvmp.inference.vmp.graph import Graph, State
from spvmp.inference.vmp.quasi_newton import Point


class MessagePassing:
    """`on_sweep` hears the bound after each accepted sweep."""

    def __init__(
        self, graph: Graph, options: InferenceOptions, on_sweep: Callable[[float], None] = lambda _: None
    ) -> None:
        self.ascent, self.on_sweep, self.options = (
            CoordinateAscent(graph, options),
            on_sweep,
            options.message_passing,
        )

    def run(self, start: State, tolerance: float) -> tuple[State, bool]:
        """Go on until the bound can gain less than `tolerance`. Raises `LinAlgError` if it cannot start."""
        ascent, options = self.ascent, self.options
        if not ascent.graph.non_conjugate:
            state = ascent.maximise(start.q, {}, tolerance, lambda state: self.on_sweep(state.bound))
            return state, ascent.converged
        state, left = DampedFixedPoint(ascent, options.most_joint_passes, options.least_joint_share).run(
            start if start.bound > -inf else ascent.relax(start.q, start.held), tolerance, self.on_sweep
        )
        if left <= tolerance and ascent.converged:
            return state, True
        return self._nested(state, max(tolerance, options.finest_nested_tolerance))

    def _nested(self, state: State, tolerance: float) -> tuple[State, bool]:
        """Slower but surer: converge the messages at each trial of the variances."""
        ascent, options = self.ascent, self.options
        pinned = CoordinateAscent(ascent.graph, ascent.options, ascent.variances)
        fixed_point = DampedFixedPoint(pinned, options.most_inner_passes)
        inner = min(fixed_point.options.inner_share * tolerance, fixed_point.options.loosest_inner_tolerance)
        state, left = fixed_point.run(state, inner, self.on_sweep)
        if not ascent.variances:
            return state, left < max(tolerance, options.stalled_tolerance)

        def objective(psi: Array, near: Point) -> Point | None:
            if fixed_point.passes > options.most_nested_passes:
                return None
            state, _ = fixed_point.run(ascent.relax(ascent.moved(near.state.q, psi), near.state.held), inner)
            return ascent.point(state, psi)

        optimiser = ascent.new_optimiser(state.q)
        best, converged = optimiser.maximise(
            objective, ascent.point(state), tolerance, lambda point: self.on_sweep(point.value)
        )
        state, left = fixed_point.run(best.state, inner)
        return state, converged and left < max(tolerance, options.stalled_tolerance)
