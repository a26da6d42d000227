"""How far a fit has moved from where its frozen messages were made, and so how wrong they may be.

A row's message has its log-likelihood's slope only while η stays N(m, v). Elsewhere the slope is out by
about w (E(η - m)² - v) / 2, in units of the predictor. Summed over the rows, that is a quadratic in θ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout
from spvmp.linalg.moving import move_vector
from spvmp.linalg.quadratic import CrossProducts

NOTE = "Updated: the earlier rows count through their last messages, which is approximate for this model."
# Measured errors, in posterior standard deviations, were mostly between half and twice the drift.
_MOST_DRIFT = 0.35
# A family's parameter whose log was less sure than this has a likelihood far from the message's shape.
_WIDEST_LOG_SD = 0.3


@dataclass(frozen=True)
class Anchor:
    """C'Wm, and the value of m'WCθ - θ'C'WCθ / 2 that was expected then. Those of separate rows add."""

    pull: Array
    level: float

    @classmethod
    def of(cls, message: NormalMessage, gaussian: Gaussian) -> "Anchor":
        assert message.products is not None
        pull = message.scale * message.products.times(gaussian.layout, gaussian.basis_mean)
        return cls(pull, _expected(message, pull, gaussian))

    def __add__(self, other: "Anchor") -> "Anchor":
        return Anchor(self.pull + other.pull, self.level + other.level)

    def validate(self, products: CrossProducts) -> None:
        if self.pull.shape != products.linear.shape or not np.isfinite(self.level):
            raise ValueError("the anchor does not match its message")

    def moved(self, old: Layout, new: Layout) -> "Anchor":
        return Anchor(move_vector(self.pull, old, new), self.level)

    def drift(self, message: NormalMessage, gaussian: Gaussian, unit: float) -> float:
        """The error in an intercept's slope, over its standard deviation. `message` is all the rows'."""
        assert message.products is not None
        precision = message.scale * message.products.root[0, 0]  # the basis starts with a constant
        return abs(self.level - _expected(message, self.pull, gaussian)) / (unit * sqrt(abs(precision) or 1))


def cautions(drift: float, earlier_draws: Mapping[str, Array]) -> tuple[str, ...]:
    """`earlier_draws` are those of the family's parameters before the update."""
    found = [
        f"The update may misstate {name}, and understate its uncertainty: the earlier rows said too little "
        "about it to be summed up in a message. If it matters, fit all the rows together."
        for name, draws in earlier_draws.items()
        if np.log(draws).std() > _WIDEST_LOG_SD
    ]
    if drift > _MOST_DRIFT:
        found.append(
            "The update has moved the fit far from where the earlier rows were summed up, so estimates may "
            f"differ from one fit to all the rows by roughly {drift:.1f} posterior standard deviations. That "
            "happens when the first rows were few to a group, or unlike the later ones. If you can, fit all "
            "the rows together."
        )
    return tuple(found)


def _expected(message: NormalMessage, pull: Array, gaussian: Gaussian) -> float:
    assert message.products is not None
    return message.scale * Normal(gaussian).quadratic(replace(message.products, linear=pull / message.scale))
