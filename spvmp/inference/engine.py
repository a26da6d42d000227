"""Fit a factor graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.fragments.nodes import Coefficients
from spvmp.inference.hyperparameters.integration import Integral, integrate
from spvmp.inference.hyperparameters.log_posterior import AT_THE_MODE, HyperparameterPosterior
from spvmp.inference.hyperparameters.mixture import MOST_COMPONENTS, Approximation
from spvmp.inference.vmp.graph import Graph, State
from spvmp.inference.vmp.message_passing import MessagePassing

# What the bound may still gain: before fragments are refined, before integrating, and in a final fit.
_ROUGH, _BEFORE_INTEGRATING, _FINAL = 0.5, 1e-3, 1e-8
# And in a pilot, for each coefficient: it leaves them about a twentieth of a standard deviation out.
_PILOT = 1e-3
_PILOT_PATIENCE = 100
_MOST_REFINEMENTS = 3

Progress = Callable[[str], None]


@dataclass(frozen=True)
class InferenceResult:
    """`state` is where message passing on `graph` ended, and `trace` the bound on the way there."""

    graph: Graph
    state: State
    trace: Array
    converged: bool
    mixture: Approximation
    integral: Integral | None = None

    @property
    def mode(self) -> State:
        """The state at the most probable parameters."""
        return self.integral.mode if self.integral else self.state


def infer(
    graph: Graph,
    integrated: bool,
    progress: Progress | None = None,
    start: State | None = None,
    most_components: int = MOST_COMPONENTS,
) -> InferenceResult:
    """Pass messages to convergence and, if `integrated`, integrate over the parameters."""
    report = progress or (lambda _: None)
    trace: list[float] = []

    def swept(bound: float) -> None:
        trace.append(bound)
        report("passing messages")

    # A step too far overflows, and is then rejected by its bound.
    with np.errstate(all="ignore"):
        graph, state = _past_pilots(graph, replace(start, bound=-np.inf) if start else graph.start(), report)
        passing = MessagePassing(graph, swept)
        # Fit roughly and let the fragments choose their most exact forms, until they keep their choice.
        for _ in range(_MOST_REFINEMENTS if integrated and graph.non_conjugate else 0):
            state, converged = passing.run(state, _ROUGH)
            refined, state = graph.refined(state) if converged else (graph, state)
            if refined.fragments == graph.fragments:
                break
            graph = passing.ascent.graph = refined
        state, converged = passing.run(state, _tolerance(graph, integrated))
        log_posterior = HyperparameterPosterior(graph, lambda: report("integrating"))
        if not (integrated and converged and log_posterior.places):
            return InferenceResult(
                graph, state, np.array(trace), converged, Approximation.mean_field(graph, state)
            )
        integral = integrate(log_posterior, state, most_components)
        return InferenceResult(
            graph, state, np.array(trace), converged and integral.converged, integral.mixture, integral
        )


def _tolerance(graph: Graph, integrated: bool) -> float:
    """Integration finishes the climb itself, but needs the rows' messages to have converged."""
    if not integrated:
        return _FINAL
    return _BEFORE_INTEGRATING if graph.non_conjugate else AT_THE_MODE


def _past_pilots(graph: Graph, state: State, report: Progress) -> tuple[Graph, State]:
    """Run any provisional fragments, and put what follows from them in their place."""
    size = sum(node.layout.size for node in graph.nodes if isinstance(node, Coefficients))
    while any(each.provisional for each in graph.non_conjugate):
        state, _ = MessagePassing(graph, lambda _: report("piloting"), _PILOT_PATIENCE).run(
            state, _PILOT * size
        )
        graph, state = graph.refined(state)
        state = State(state.q, graph.start().held, -np.inf)
    return graph, state
