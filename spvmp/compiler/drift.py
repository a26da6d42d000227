"""How far a fit has moved from where its frozen messages were made, and so how wrong they may be.

A row's message has its log-likelihood's slope only while η stays N(m, v). Elsewhere the slope is out by
about w (E(η - m)² - v) / 2, in units of the predictor. Summed over the rows, that is a quadratic in θ.
"""

from dataclasses import dataclass, replace
from math import sqrt

from spvmp.arrays import Array
from spvmp.distributions.normal import Normal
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
    def of(cls, products: CrossProducts, gaussian: StructuredGaussian) -> "ExpansionPoint":
        pull = products.times(gaussian.layout, gaussian.basis_mean)
        return cls(pull, Normal(gaussian).quadratic(replace(products, linear=pull)))

    def __add__(self, other: "ExpansionPoint") -> "ExpansionPoint":
        return ExpansionPoint(self.pull + other.pull, self.level + other.level)

    def moved(self, old: Layout, new: Layout) -> "ExpansionPoint":
        return ExpansionPoint(move_vector(self.pull, old, new), self.level)

    def drift(self, frozen: CrossProducts, fresh: CrossProducts, gaussian: StructuredGaussian) -> float:
        """The error in an intercept's slope, over its standard deviation. `fresh` is from the other rows."""
        precision = frozen.root[0, 0] + fresh.root[0, 0]  # the basis starts with a constant
        now = Normal(gaussian).quadratic(replace(frozen, linear=self.pull))
        return abs(self.level - now) / sqrt(abs(precision) or 1)
