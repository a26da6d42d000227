"""Test a user's messages against the same fragment's term of the bound, whose gradient they must be."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.errors import SpvmpError
from spvmp.fragments.base import Node, Posteriors
from spvmp.toolkit.own_fragments import Translator

_SHORT_STEP, _LONG_STEP = 1e-3, 0.5
_TRIALS = 2
# A conjugate fragment is exact, whereas another may use quadrature.
_EXACT, _APPROXIMATE = 1e-5, 0.02
_ROUNDING = 1e-12


def check_messages(fragment: Translator, q: Posteriors) -> None:
    rng = np.random.default_rng(0)
    for port in [*fragment.ports.values()] * _TRIALS:
        for which, nudged in port.nudges(q[port.node], rng):
            with suppress(LinAlgError):  # the nudge left the node's family
                _check_nudge(fragment, port.node, q, which, nudged)


def _check_nudge(
    fragment: Translator, node: Node, q: Posteriors, which: str, nudged: Callable[[float], Any]
) -> None:
    message, conjugate = fragment.message(node, q), fragment.fragment.conjugate

    def disagreement(start: float, stop: float) -> tuple[float, float] | None:
        """The slopes of the bound's term and of the message's log, if they differ."""
        ends = nudged(start), nudged(stop)
        values = np.array(
            [[fragment.expected_log_factor({**q, node: end}), end.expect(message)] for end in ends]
        )
        actual, promised = (values[1] - values[0]) / (stop - start)
        allowed = (_EXACT if conjugate else _APPROXIMATE) * (1 + abs(actual))
        noise = _ROUNDING * np.abs(values).max() / (stop - start)
        return (actual, promised) if abs(actual - promised) > allowed + noise else None

    if slopes := disagreement(-_SHORT_STEP, _SHORT_STEP):
        culprit = f", in its {which} natural parameter" if which else ""
        raise SpvmpError(
            f"The message from {fragment.label} to {node.name!r} disagrees with its expected_log_factor"
            f"{culprit}: along one direction the factor has slope {slopes[0]:.5g}, but the message implies "
            f"{slopes[1]:.5g}. Check signs and halves. If you meant an approximation, run with check=False."
        )
    if conjugate and disagreement(0, _LONG_STEP):
        raise SpvmpError(
            f"{fragment.label} is not linear in the statistics of {node.name!r}, so its messages may "
            "overshoot. Set conjugate = False in its class."
        )
