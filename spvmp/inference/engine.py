"""Fit a factor graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.inference.hyperparameters.integration import Integral, integrate
from spvmp.inference.hyperparameters.log_posterior import HyperparameterPosterior
from spvmp.inference.hyperparameters.mixture import Approximation
from spvmp.inference.options import DEFAULTS, InferenceOptions
from spvmp.inference.vmp.graph import Graph, State
from spvmp.inference.vmp.message_passing import MessagePassing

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
    options: InferenceOptions | None = None,
    n_rows: int = 0,
) -> InferenceResult:
    """Pass messages to convergence and, if `integrated`, integrate over the parameters."""
    options = options or DEFAULTS
    if n_rows >= options.many_rows:
        options = replace(options, most_components=options.few_components)
    report = progress or (lambda _: None)
    trace: list[float] = []

    def on_sweep(bound: float) -> None:
        trace.append(bound)
        report("passing messages")

    # A step too far overflows, and is then rejected by its bound.
    with np.errstate(all="ignore"):
        graph, state = _run_pilots(
            graph, replace(start, bound=-np.inf) if start else graph.start(), report, options
        )
        passing = MessagePassing(graph, options, on_sweep)
        # Fit roughly and let the fragments choose their most exact forms, until they keep their choice.
        for _ in range(options.schedule.most_refinements if integrated and graph.non_conjugate else 0):
            state, converged = passing.run(state, options.schedule.refinement_tolerance)
            refined, state = graph.refined(state) if converged else (graph, state)
            if refined.fragments == graph.fragments:
                break
            graph = passing.ascent.graph = refined
        state, converged = passing.run(state, _tolerance(graph, integrated, options))
        log_posterior = HyperparameterPosterior(graph, options, lambda: report("integrating"))
        if not (integrated and converged and log_posterior.places):
            return InferenceResult(
                graph, state, np.array(trace), converged, Approximation.mean_field(graph, state)
            )
        integral = integrate(log_posterior, state)
        return InferenceResult(
            graph, state, np.array(trace), converged and integral.converged, integral.mixture, integral
        )


def _tolerance(graph: Graph, integrated: bool, options: InferenceOptions) -> float:
    """Integration finds the mode itself, but needs the rows' messages to have converged."""
    if not integrated:
        return options.schedule.final_tolerance
    return options.schedule.integration_tolerance if graph.non_conjugate else options.laplace.mode_tolerance


def _run_pilots(
    graph: Graph, state: State, report: Progress, options: InferenceOptions
) -> tuple[Graph, State]:
    """Run any provisional fragments, and put what follows from them in their place."""
    brief = replace(options.message_passing, most_nested_passes=options.schedule.most_pilot_passes)
    while any(each.provisional for each in graph.non_conjugate):
        passing = MessagePassing(graph, replace(options, message_passing=brief), lambda _: report("piloting"))
        state, _ = passing.run(state, options.schedule.pilot_tolerance * graph.n_coefficients)
        graph, state = graph.refined(state)
        state = State(state.q, graph.start().held, -np.inf)
    return graph, state
