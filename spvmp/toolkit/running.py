"""Run the engine on a graph of which nothing can be assumed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.fragments.base import Factor
from spvmp.inference.engine import InferenceResult, infer
from spvmp.inference.vmp.graph import Graph, HeldMessages, State
from spvmp.toolkit.nodes import GUESS_PRECISION, Coefficients
from spvmp.toolkit.own_fragments import NonConjugate

_RESTRAINTS = GUESS_PRECISION, 1e4, 1.0, 1e-4, 1e-8
_MOST_ROUNDS = 8
_TOLERANCE = 1e-7
# A variance this many times its value given the other coefficients is set by rounding error.
_MOST_INFLATION = 1e14


def mean_field(graph: Graph) -> InferenceResult:
    """Pass messages, and start again while that helps, until a plain sweep over the nodes gains nothing.

    The engine's own test takes each variance's shape to be fixed, which a user's fragment may not leave it.
    """
    state, trace, reached = _first_state(graph), np.empty(0), -np.inf
    for _ in range(_MOST_ROUNDS):
        outcome = infer(graph, integrated=False, start=state)
        last, trace = outcome.state, np.concatenate([trace, outcome.trace])
        state = graph.sweep(graph.nodes, last.q, last.held)
        stationary = state.bound - graph.bound(last.q, last.held) < _TOLERANCE + 10 * state.rounding
        converged, rise = outcome.converged and stationary, outcome.trace[-1] - reached
        if converged or not rise > _TOLERANCE:
            break
        reached = outcome.trace[-1]
    _check_determined(graph, last)
    return replace(outcome, trace=trace, converged=converged)


def integrated(passed: InferenceResult) -> InferenceResult:
    """Go on from the mean-field fit to integrate over the parameters, if there are any."""
    if not passed.mixture.draws:
        return passed
    outcome = infer(passed.graph, integrated=True, start=passed.state)
    converged = passed.converged and outcome.converged
    return replace(outcome, state=passed.state, trace=passed.trace, converged=converged)


def _first_state(graph: Graph) -> State:
    """The coefficients' scale is unknown, so several restraints are tried, and the best bound chooses."""
    own = [each for each in graph.non_conjugate if isinstance(each, NonConjugate)]
    start, states, errors = graph.start(), [], []
    for precision in _RESTRAINTS if own else _RESTRAINTS[:1]:
        try:
            states.append(_restrained(graph, start, own, precision))
        except LinAlgError as error:
            errors.append(error)
    if not states:
        raise errors[0]
    return max(states, key=lambda state: np.nan_to_num(state.bound, nan=-np.inf))


def _restrained(graph: Graph, start: State, own: Iterable[NonConjugate], precision: float) -> State:
    """Update the coefficients that have no guess, and take the other nodes' first messages from there."""
    restraints = {each: each.first_messages(precision) for each in own}
    held: dict[Factor, HeldMessages] = {
        **start.held,
        **{each: HeldMessages(sent) for each, sent in restraints.items()},
    }
    unknown = [node for node in graph.nodes if isinstance(node, Coefficients) and node.guess is None]
    state = graph.sweep(unknown, start.q, held)
    for each, sent in restraints.items():
        each.expected_log_factor(state.q)  # which names the fragment if it is not finite
        held[each] = HeldMessages({**each.messages(state.q), **sent})
    return State(state.q, held, graph.refresh(state).bound if restraints else state.bound)


def _check_determined(graph: Graph, state: State) -> None:
    """A singular precision matrix can pass its factorisation by luck."""
    for node in graph.nodes:
        if isinstance(node, Coefficients):
            message = graph.incoming(node, state.q, state.held)
            if message.products is None:
                continue
            inflation = message.scale * message.products.root.diagonal() * state.q[node].covariance.diagonal()
            if inflation.max() > _MOST_INFLATION:
                raise LinAlgError(
                    f"nothing but rounding error determines {node.name}[{inflation.argmax()}]. Its column is "
                    "a combination of others, so drop one, or give them a tighter prior"
                )
