"""What the engine asks of nodes and fragments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from spvmp.arrays import Array


class Node(ABC):
    """An unknown. Its messages add with `+` and scale with `*`, and their sum defines its posterior.

    A posterior has an `entropy`, and `expect(message)` gives the expected log of a message.
    """

    name: str

    @abstractmethod
    def posterior(self, message: Any) -> Any:
        """The distribution proportional to a message. Raises `LinAlgError` if there is none."""

    def updated(self, earlier: Any, message: Any) -> Any:
        """The same, for a node that can save work by looking at its `earlier` posterior, if any."""
        return self.posterior(message)

    def start(self) -> Any:
        """A first posterior, or None if the first messages are to supply it."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


class Parameter(Node):
    """A node with a few unconstrained coordinates ψ, over which the posterior can be integrated.

    An `auxiliary` one only serves a prior, and is left to message passing.
    """

    n_coordinates: int
    auxiliary = False

    @abstractmethod
    def coordinates(self, posterior: Any) -> Array:
        """The centre of a posterior."""

    @abstractmethod
    def values(self, psi: Array) -> Array:
        """The parameter at each row of coordinates."""

    @abstractmethod
    def pinned(self, psi: Array) -> Any:
        """A point mass. Its entropy is the log Jacobian, so that the bound is a log density in ψ."""

    @abstractmethod
    def pinned_gradient(self, psi: Array, message: Any) -> Array:
        """The gradient of the bound at a point mass, given the sum of the node's messages."""

    @abstractmethod
    def information(self, posterior: Any) -> Array:
        """The precision of each coordinate under a mean-field posterior."""


# Both are keyed by node.
Posteriors = Mapping[Any, Any]
Messages = Mapping[Any, Any]


class Factor:
    """A factor of the joint density, joined to the `nodes` that it involves."""

    nodes: tuple[Node, ...]

    @property
    def name(self) -> str:
        return type(self).__name__

    def warnings(self, q: Posteriors) -> list[str]:
        """Reasons to distrust what this factor says at the fitted posteriors."""
        return []


class Fragment(Factor, ABC):
    """A conjugate factor: updating a node from its messages can only raise the bound.

    `q` maps each node to its current posterior.
    """

    @abstractmethod
    def message(self, node: Node, q: Posteriors) -> Any:
        """The log factor's expectation over the other nodes, as a message to this one."""

    @abstractmethod
    def expected_log_factor(self, q: Posteriors) -> float:
        """This fragment's term of the lower bound."""


class Expansion(NamedTuple):
    """A fragment's term of the bound, and its gradients there, as a message to each node."""

    expected_log_factor: float
    messages: Messages


class NonConjugateFragment(Factor, ABC):
    """A factor whose messages only approximate it near the current posteriors.

    The engine holds them while the other nodes converge, and shortens any step that lowers the bound.
    A `provisional` one is a pilot: under every method, its `refined` form takes over and starts afresh.
    `n_rows` counts the rows of data that `expand` visits.
    """

    provisional = False
    n_rows: int = 0

    @abstractmethod
    def first_messages(self) -> Messages:
        """Messages that put the nodes near the data."""

    @abstractmethod
    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        """Evaluate the fragment at `q`, which its messages `sent` led to."""

    def refined(self, q: Posteriors) -> "NonConjugateFragment":
        """A more exact form of the fragment, for the integrated method to use from `q` onward."""
        return self
