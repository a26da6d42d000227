"""The hyperparameters' posterior, its mode and its curvature, as in INLA (Rue, Martino and Chopin, 2009).

log p(ψ | y) is taken, up to a constant, to be the bound with the parameters pinned at ψ and the other
nodes converged. That stands where INLA has a Laplace approximation, and is exact for a Gaussian response.
"""

from collections.abc import Callable
from math import exp

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.fragments.base import Posteriors
from spvmp.fragments.nodes import Coefficients, Positive
from spvmp.inference.options import InferenceOptions
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.fixed_point import DampedFixedPoint
from spvmp.inference.vmp.graph import Graph, State, parameters_of
from spvmp.inference.vmp.quasi_newton import Point, QuasiNewton, consecutive


class HyperparameterPosterior:
    def __init__(self, graph: Graph, options: InferenceOptions, evaluated: Callable[[], None]) -> None:
        self.graph, self.options, self.evaluated = graph, options, evaluated
        parameters = parameters_of(graph)
        self.places = dict(
            zip(parameters, consecutive([each.n_coordinates for each in parameters]), strict=True)
        )
        self.holding = not graph.non_conjugate
        self._ascent = CoordinateAscent(graph, options, parameters)
        self._fixed_point = DampedFixedPoint(self._ascent, options.laplace.most_passes)
        self.n_refreshed = self.n_stalled = 0

    def state_at(self, psi: Array, near: State, tolerance: float | None = None) -> State | None:
        """The state at ψ, reached from a nearby one, or None if it is too extreme to evaluate."""
        state = self.held_at(psi, near)
        return state if state is None or self.holding else self.refreshed(state, tolerance)[0]

    def at(self, psi: Array, near: State, tolerance: float | None = None) -> Point | None:
        """The same, with its gradient."""
        return self.point(psi, self.state_at(psi, near, tolerance))

    def held_at(self, psi: Array, near: State) -> State | None:
        """The state at ψ under a nearby one's messages."""
        self.evaluated()
        try:
            return self._ascent.relax(self._pinned(psi, near), near.held)
        except (LinAlgError, OverflowError):
            return None

    def refreshed(self, held: State, tolerance: float | None = None) -> tuple[State | None, float]:
        """The state with messages of its own, and how far out the bound was without them."""
        bounds: list[float] = []
        tolerance = self.options.laplace.value_tolerance if tolerance is None else tolerance
        try:
            state, left = self._fixed_point.run(held, tolerance, bounds.append)
        except (LinAlgError, OverflowError):
            return None, np.inf
        self.n_refreshed += 1
        self.n_stalled += left > self.options.laplace.stalled_gain
        return state, abs(bounds[0] - held.bound) + abs(state.bound - bounds[0])

    def point(self, psi: Array, state: State | None) -> Point | None:
        point = None if state is None else self._point(psi, state)
        return point if point is not None and np.isfinite(point.gradient).all() else None

    def find_mode(self, state: State) -> tuple[Point, Array, bool]:
        """From the mean-field fit: the mode, the inverse of minus the Hessian, and whether it was reached."""
        psi = np.concatenate([node.coordinates(state.q[node]) for node in self.places])
        sds = np.concatenate([node.information(state.q[node]) for node in self.places]) ** -0.5
        # The fit is already converged at these coordinates, so its messages serve.
        self.holding = True
        pinned = self._pinned(psi, state)
        point = self._point(psi, State(pinned, state.held, self.graph.bound(pinned, state.held)))
        covariance = self.covariance(point, sds)
        if self.graph.non_conjugate:
            if len(psi) == 1 and covariance.item() > self.options.profiles.wide_sd**2:
                # Its curvature only sets the profile's stride, and the profile finds where messages can be
                # held.
                self.holding = False
            elif not self.can_hold(
                point, point.psi + self.options.laplace.probe_distance * np.sqrt(covariance.diagonal())
            ):
                self.holding = False
                covariance = self.covariance(point, np.sqrt(covariance.diagonal()))
        return self.maximise(point, covariance)

    def maximise(self, point: Point, covariance: Array) -> tuple[Point, Array, bool]:
        """As `find_mode`, from any point, given a guess at that covariance."""
        options = self.options.laplace

        def objective(psi: Array, near: Point) -> Point | None:
            return self.at(psi, near.state, options.gradient_tolerance)

        for _ in range(options.most_hessians):
            start, optimiser = point, QuasiNewton(covariance, self.options.quasi_newton)
            point, _ = optimiser.maximise(objective, point, options.mode_tolerance)
            distance, gain = np.abs(point.psi - start.psi).max(), point.value - start.value
            if distance < options.stale_hessian_distance or gain < options.stale_hessian_gain:
                return point, covariance, optimiser.gain(point) < options.failed_mode_gain
            covariance = self.covariance(point, np.sqrt(covariance.diagonal()))
        return point, covariance, False

    def moves_coefficients(self, mode: Point, coordinate: int, step: Array) -> bool:
        """Whether a family's parameter carries the coefficients along, as a truncated count's shape does.

        However many rows there are, their variance given that parameter is then too small.
        """
        own = [place.start for node, place in self.places.items() if isinstance(node, Positive)]
        beside = None if self.holding or coordinate not in own else self.state_at(mode.psi + step, mode.state)
        if beside is None:
            return False
        for node in (node for node in self.graph.nodes if isinstance(node, Coefficients)):
            here = mode.state.q[node].gaussian
            shift = (beside.q[node].gaussian.mean - here.mean)[: here.layout.n_root]
            if (shift**2 > self.options.laplace.coupled_share * here.root_covariance.diagonal()).any():
                return True
        return False

    def _pinned(self, psi: Array, near: State) -> Posteriors:
        return {**near.q, **{node: node.pinned(psi[place]) for node, place in self.places.items()}}

    def _point(self, psi: Array, state: State) -> Point:
        gradients = [
            node.pinned_gradient(psi[place], self.graph.incoming(node, state.q, state.held))
            for node, place in self.places.items()
        ]
        return Point(psi, np.concatenate(gradients), state)

    def covariance(self, point: Point, sds: Array) -> Array:
        """The inverse of minus the Hessian, by differences. A flat or convex direction is taken as wide."""
        options = self.options.laplace
        steps = np.minimum(sds, options.longest_difference)
        curvature = np.diag(sds**-2)
        for k, step in enumerate(steps):
            tolerance = options.gradient_tolerance * (step / sds[k]) ** 2
            beside = self.at(point.psi + step * (np.arange(len(steps)) == k), point.state, tolerance)
            if beside is not None:
                curvature[k] = (point.gradient - beside.gradient) / step
        # A sharp coordinate's gradient is large, and so is its error. Trust each pair's other estimate more.
        trust = 1 / np.maximum(np.abs(curvature.diagonal()), 1)
        curvature = (curvature * trust + (curvature * trust).T) / np.add.outer(trust, trust)
        values, vectors = np.linalg.eigh(curvature)
        return vectors / np.maximum(np.abs(values), options.widest_sd**-2) @ vectors.T

    def can_hold(self, mode: Point, psi: Array) -> bool:
        """Whether the messages at the mode serve as far as ψ, as when rows far outnumber coefficients."""
        options = self.options.laplace
        probe = self.point(psi, self.held_at(psi, mode.state))
        if probe is None:
            return False
        fresh = self.graph.refresh(probe.state)
        try:
            gain = self._ascent.relax(fresh.q, fresh.held).bound - fresh.bound
        except LinAlgError:
            return False
        return abs(fresh.bound - probe.value) + gain < options.holding_tolerance


class ProfilePath:
    """Points in order away from the mode. The rows are visited only where held messages could mislead.

    The error of holding is a rate times the square of the distance. That rate may itself grow as fast
    as the variance does. The error matters less as the density falls.
    """

    def __init__(self, log_posterior: HyperparameterPosterior, mode: Point) -> None:
        self.log_posterior, self.mode = log_posterior, mode
        self._refreshed_at, self._error_rate = 0.0, 0.0 if log_posterior.holding else np.inf

    def at(self, psi: Array, distance: float, near: State) -> Point | None:
        state, gap = self.log_posterior.held_at(psi, near), distance - self._refreshed_at
        options = self.log_posterior.options.laplace
        if state is not None:
            depth, predicted = self.mode.value - state.bound, self._error_rate * gap**2 * exp(2 * abs(gap))
            if (
                depth - predicted < options.negligible_depth
                and predicted * exp(-max(depth, 0) / 2) > options.holding_tolerance
            ):
                state, error = self.log_posterior.refreshed(state)
                self._refreshed_at, self._error_rate = distance, error / gap**2
        return self.log_posterior.point(psi, state)
