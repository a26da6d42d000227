"""The prior fragment of a positive parameter: its log is N(log median, sd²)."""

from math import log

from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.distributions.normal import LOG_2PI
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Positive


class LogNormalPrior(Fragment):
    def __init__(self, parameter: Positive, median: float, sd: float) -> None:
        self.nodes = (parameter,)
        self._message = LogNormalMessage(log(median) / sd**2, 1 / sd**2)
        self._log_constant = -log(sd) - (LOG_2PI + (log(median) / sd) ** 2) / 2

    def message(self, node: Node, q: Posteriors) -> LogNormalMessage:
        return self._message

    def expected_log_factor(self, q: Posteriors) -> float:
        return self._log_constant + q[self.nodes[0]].expect(self._message)
