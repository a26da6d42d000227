"""How far a fit has moved from where its frozen messages were made, and so how wrong they may be.

A row's message has its log-likelihood's slope only while η stays N(m, v). Elsewhere the slope is out by
about w (E(η - m)² - v) / 2, in units of the predictor. Summed over the rows, that is a quadratic in θ.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.moving import move_vector
from spvmp.linalg.arrowhead.quadratic import CrossProducts


@dataclass(frozen=True)
class ExpansionPoint:
    """C'Wm, and the value of m'WCθ - θ'C'WCθ / 2 that was expected then. Those of separate rows add."""

    pull: Array
    level: float

    @classmethod
    def of(cls, message: NormalMessage, gaussian: StructuredGaussian) -> "ExpansionPoint":
        assert message.products is not None
        pull = message.scale * message.products.times(gaussian.layout, gaussian.basis_mean)
        return cls(pull, _expected(message, pull, gaussian))

    def __add__(self, other: "ExpansionPoint") -> "ExpansionPoint":
        return ExpansionPoint(self.pull + other.pull, self.level + other.level)

    def validate(self, products: CrossProducts) -> None:
        if self.pull.shape != products.linear.shape or not np.isfinite(self.level):
            raise ValueError("the anchor does not match its message")

    def moved(self, old: Layout, new: Layout) -> "ExpansionPoint":
        return ExpansionPoint(move_vector(self.pull, old, new), self.level)

    def drift(
        self, message: NormalMessage, fresh: NormalMessage, gaussian: StructuredGaussian, unit: float
    ) -> float:
        """The error in an intercept's slope, over its standard deviation. `fresh` is from the other rows."""
        assert message.products is not None and fresh.products is not None
        precision = (
            message.scale * message.products.root[0, 0] + fresh.scale * fresh.products.root[0, 0]
        )  # the basis starts with a constant
        return abs(self.level - _expected(message, self.pull, gaussian)) / (unit * sqrt(abs(precision) or 1))


def _expected(message: NormalMessage, pull: Array, gaussian: StructuredGaussian) -> float:
    assert message.products is not None
    return message.scale * Normal(gaussian).quadratic(replace(message.products, linear=pull / message.scale))
