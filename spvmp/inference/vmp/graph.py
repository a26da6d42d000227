"""A factor graph of fragments (Wand, 2017), which can update a node and evaluate the lower bound."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, cast

from spvmp.fragments.base import Factor, Fragment, Messages, Node, NonConjugateFragment, Parameter, Posteriors
from spvmp.fragments.nodes import Coefficients

# The relative error of a long sum of doubles, and a limit that keeps a wild bound from excusing itself.
_ROUNDING, _MOST_ROUNDING = 1e-14, 0.01


class HeldMessages(Fragment):
    """A non-conjugate fragment's messages, held fixed, which makes them a conjugate fragment."""

    def __init__(self, messages: Messages, constant: float = 0.0) -> None:
        self.nodes, self.messages, self.constant = tuple(messages), messages, constant

    @classmethod
    def tangent(cls, fragment: NonConjugateFragment, q: Posteriors, sent: Messages) -> "HeldMessages":
        """Fresh messages, whose term of the bound equals the fragment's at `q`."""
        value, messages = fragment.expand(q, sent)
        return cls(messages, value - cls(messages).expected_log_factor(q))

    def message(self, node: Node, q: Posteriors) -> Any:
        return self.messages[node]

    def expected_log_factor(self, q: Posteriors) -> float:
        return self.constant + sum(q[node].expect(message) for node, message in self.messages.items())


Holds = Mapping[Factor, HeldMessages]


@dataclass(frozen=True)
class State:
    """The posteriors, the held messages that led to them, and the bound under those messages.

    The bound is -inf until the messages have been passed.
    """

    q: Posteriors
    held: Holds
    bound: float

    @property
    def rounding(self) -> float:
        """Differences in the bound below this are noise."""
        return min(_ROUNDING * self.magnitude, _MOST_ROUNDING)

    @property
    def magnitude(self) -> float:
        """The size of the terms that cancel in the bound."""
        return abs(self.bound) + sum(abs(each.constant) for each in self.held.values())


class Graph:
    """Fragments, and the nodes that they join."""

    def __init__(self, fragments: Iterable[Factor]) -> None:
        self.fragments = tuple(fragments)
        self.nodes = tuple(dict.fromkeys(node for fragment in self.fragments for node in fragment.nodes))
        self.non_conjugate = tuple(each for each in self.fragments if isinstance(each, NonConjugateFragment))
        self._neighbours = {
            node: [each for each in self.fragments if node in each.nodes] for node in self.nodes
        }

    @property
    def n_rows(self) -> int:
        """The rows that a refresh of the non-conjugate messages visits."""
        return sum(each.n_rows for each in self.non_conjugate)

    @property
    def n_coefficients(self) -> int:
        return sum(node.layout.size for node in self.nodes if isinstance(node, Coefficients))

    @property
    def n_stored(self) -> int:
        """How many numbers the coefficients' posterior holds."""
        return sum(node.layout.n_stored for node in self.nodes if isinstance(node, Coefficients))

    def start(self) -> State:
        """Each node's own first posterior, if it has one, and the first messages."""
        q = {node: first for node in self.nodes if (first := node.start()) is not None}
        return State(
            q, {each: HeldMessages(each.first_messages()) for each in self.non_conjugate}, -float("inf")
        )

    def incoming(self, node: Node, q: Posteriors, held: Holds) -> Any:
        """The sum of the messages to a node."""
        return reduce(add, [each.message(node, q) for each in _conjugate(self._neighbours[node], held)])

    def sweep(self, nodes: Iterable[Node], q: Posteriors, held: Holds) -> State:
        """Update these nodes in turn."""
        q = dict(q)
        for node in nodes:
            q[node] = node.updated(q.get(node), self.incoming(node, q, held))
        return State(q, held, self.bound(q, held))

    def bound(self, q: Posteriors, held: Holds) -> float:
        entropy = sum(posterior.entropy for posterior in q.values())
        return float(entropy + sum(each.expected_log_factor(q) for each in _conjugate(self.fragments, held)))

    def refresh(self, state: State) -> State:
        """The same posteriors with fresh messages, and so with the true bound."""
        q = state.q
        held: Holds = {
            each: HeldMessages.tangent(each, q, state.held[each].messages) for each in self.non_conjugate
        }
        fresh = State(q, held, self.bound(q, held))
        # Several passes' states stay alive at once, and only a pass needs the groups' covariances.
        for node in self.nodes:
            if isinstance(node, Coefficients):
                q[node].gaussian.shed()
        return fresh

    def refined(self, state: State) -> tuple["Graph", State]:
        """The graph with each fragment in its most exact form, and the state carried over to it."""
        forms: dict[Factor, Factor] = {each: each.refined(state.q) for each in self.non_conjugate}
        held = {forms[each]: messages for each, messages in state.held.items()}
        return Graph(forms.get(each, each) for each in self.fragments), State(state.q, held, state.bound)

    def warnings(self, q: Posteriors) -> list[str]:
        return [warning for fragment in self.fragments for warning in fragment.warnings(q)]


def parameters_of(graph: Graph) -> list[Parameter]:
    """The nodes that are integrated over, and of which a fit reports draws."""
    return [node for node in graph.nodes if isinstance(node, Parameter) and not node.auxiliary]


def _conjugate(factors: Iterable[Factor], held: Holds) -> list[Fragment]:
    return cast("list[Fragment]", [held.get(each, each) for each in factors])
