"""A message that no longer changes: what rows that are gone last said of one node."""

from typing import Any

from spvmp.fragments.base import Fragment, Node, Posteriors


class FrozenMessage(Fragment):
    """The factor is the message itself, times exp(`log_constant`)."""

    def __init__(self, node: Node, message: Any, log_constant: float = 0.0) -> None:
        self.nodes, self._message, self._log_constant = (node,), message, log_constant

    def message(self, node: Node, q: Posteriors) -> Any:
        return self._message

    def expected_log_factor(self, q: Posteriors) -> float:
        return self._log_constant + float(q[self.nodes[0]].expect(self._message))
