"""A user's fragment, as the engine sees it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.errors import SpvmpError
from spvmp.fragments import base
from spvmp.fragments.base import Expansion, Messages, Posteriors
from spvmp.toolkit import inputs
from spvmp.toolkit.extension import Fragment
from spvmp.toolkit.ports import Port


def label(fragment: Any) -> str:
    """Tells fragments of one class apart, by their nodes."""
    return f"{fragment.name}({', '.join(node.name for node in fragment.nodes)})"


class _Beliefs(dict[Any, Any]):
    def __init__(self, reader: str, beliefs: Mapping[Any, Any]) -> None:
        super().__init__(beliefs)
        self._reader = reader

    def __missing__(self, node: Any) -> Any:
        raise SpvmpError(f"{self._reader} asks for q[{node!r}], which is not one of its `nodes`.")


class Translator(base.Factor):
    """Calls a user's two methods. What is not finite raises `LinAlgError`, which rejects a trial step."""

    def __init__(self, fragment: Fragment, ports: Mapping[Any, Port]) -> None:
        self.fragment, self.label = fragment, label(fragment)
        self.ports = {node: ports[node] for node in fragment.nodes}
        self._public = {port.node: node for node, port in self.ports.items()}
        self.nodes = tuple(self._public)

    def message(self, node: base.Node, q: Posteriors) -> Any:
        public, what = self._public[node], f"message from {self.label} to {node.name!r}"
        port = self.ports[public]
        natural = port.natural(f"The {what}", self.fragment.message(public, self._beliefs(q)))
        if not all(np.isfinite(each).all() for each in natural):
            raise LinAlgError(f"the {what} is not finite")
        return port.message(natural)

    def expected_log_factor(self, q: Posteriors) -> float:
        what = f"expected_log_factor of {self.label}"
        value = inputs.numbers(f"The {what}", self.fragment.expected_log_factor(self._beliefs(q)))
        if value.size != 1:
            raise SpvmpError(f"The {what} must be one number, but has shape {value.shape}. Sum it.")
        if not np.isfinite(value):
            raise LinAlgError(f"the {what} is {value.item()}")
        return float(value.item())

    def _beliefs(self, q: Posteriors) -> _Beliefs:
        return _Beliefs(self.label, {node: port.belief(q[port.node]) for node, port in self.ports.items()})


class Conjugate(Translator, base.Fragment):
    """A user's conjugate fragment."""


class NonConjugate(Translator, base.NonConjugateFragment):
    """A user's other fragment. Its messages are the fixed-point step of Knowles and Minka."""

    def first_messages(self, precision: float = 1.0) -> Messages:
        """Restraints, which the first step can be shortened towards. Not every node has one."""
        restraints = {port.node: port.restraint(precision) for port in self.ports.values()}
        return {node: message for node, message in restraints.items() if message is not None}

    def messages(self, q: Posteriors) -> Messages:
        return {node: self.message(node, q) for node in self.nodes}

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        try:
            return Expansion(self.expected_log_factor(q), self.messages(q))
        except (LinAlgError, OverflowError):
            return Expansion(np.nan, sent)
