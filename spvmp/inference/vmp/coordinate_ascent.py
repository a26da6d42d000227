"""Coordinate ascent on the lower bound (Winn and Bishop, 2005), with the non-conjugate messages held.

Plain sweeps creep where a variance is weakly determined. So once they slow down, the bound is maximised
directly over the variances' centres, with the other nodes updated at each step.
"""

from collections.abc import Callable, Collection

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Variance
from spvmp.inference.options import InferenceOptions
from spvmp.inference.vmp.graph import Graph, Holds, State
from spvmp.inference.vmp.quasi_newton import Point, QuasiNewton, consecutive


class CoordinateAscent:
    """Updates every node of a graph but the `pinned` ones."""

    def __init__(self, graph: Graph, options: InferenceOptions, pinned: Collection[Node] = ()) -> None:
        self.graph, self.options = graph, options
        self.free = [node for node in graph.nodes if node not in pinned]
        self.variances = [node for node in self.free if isinstance(node, Variance) and not node.auxiliary]
        self.others = [node for node in self.free if node not in self.variances]
        self.converged = True
        places = consecutive([node.n_coordinates for node in self.variances])
        self._places = list(zip(self.variances, places, strict=True))
        conjugate = (each for each in graph.fragments if isinstance(each, Fragment))
        self._coupled = any(sum(node in self.others for node in each.nodes) > 1 for each in conjugate)
        self._optimiser: QuasiNewton | None = None
        # A sweep gives the variances their final shapes, which a step from before it must not take back.
        self._swept: Posteriors = {}

    def maximise(
        self,
        q: Posteriors,
        held: Holds,
        tolerance: float,
        on_sweep: Callable[[State], None] = lambda _: None,
        radius: float = np.inf,
    ) -> State:
        """Go on until less than `tolerance` is left to gain, or a centre has moved beyond `radius`."""
        state = self.relax(q, held)
        on_sweep(state)
        if not self.variances:
            return state
        if self._optimiser is None:
            state = self._plain_sweeps(
                state, on_sweep, 1 if radius < np.inf else self.options.ascent.most_plain_sweeps
            )
            self._optimiser = self.new_optimiser(state.q)
            self._swept = {node: state.q[node] for node in self.variances}

        def objective(psi: Array, near: Point) -> Point:
            return self.point(self.relax(self.moved(near.state.q, psi), held), psi)

        best, self.converged = self._optimiser.maximise(
            objective, self.point(state), tolerance, lambda point: on_sweep(point.state), radius
        )
        return best.state

    def relax(self, q: Posteriors, held: Holds) -> State:
        """Update all but the variances. Raises `LinAlgError` if `held` makes a posterior improper."""
        state = self.graph.sweep(self.others, q, held)
        for _ in range(self.options.ascent.most_coupled_sweeps if self._coupled else 0):
            before, state = state.bound, self.graph.sweep(self.others, state.q, held)
            if state.bound - before < self.options.ascent.coupled_tolerance + state.rounding:
                break
        if not np.isfinite(state.bound):
            raise LinAlgError("the bound is not finite")
        return state

    def centres(self, q: Posteriors) -> Array:
        return np.concatenate([np.empty(0), *(node.coordinates(q[node]) for node in self.variances)])

    def moved(self, q: Posteriors, psi: Array) -> Posteriors:
        """The posteriors with the variances centred at ψ."""
        q = {**q, **self._swept}
        return {**q, **{node: node.moved(q[node], psi[place]) for node, place in self._places}}

    def point(self, state: State, psi: Array | None = None) -> Point:
        """A relaxed state with the bound's gradient in its centres ψ."""
        psi = self.centres(state.q) if psi is None else psi
        gradients = [
            node.moved_gradient(psi[place], self.graph.incoming(node, state.q, state.held))
            for node, place in self._places
        ]
        return Point(psi, np.concatenate(gradients), state)

    def new_optimiser(self, q: Posteriors) -> QuasiNewton:
        """One whose first step is, near the maximum, that of a plain sweep."""
        information = np.concatenate([node.information(q[node]) for node in self.variances])
        return QuasiNewton(np.diag(1 / information), self.options.quasi_newton)

    def _plain_sweeps(self, state: State, on_sweep: Callable[[State], None], most: int) -> State:
        for _ in range(most):
            before = self.centres(state.q)
            state = self.relax(self.graph.sweep(self.variances, state.q, state.held).q, state.held)
            on_sweep(state)
            if np.abs(self.centres(state.q) - before).max() < self.options.ascent.slow_sweep:
                break
        return state
