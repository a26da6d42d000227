"""The Gaussian likelihood fragment: y ~ N(Cθ, σ²I). It needs the rows only through their sums."""

from dataclasses import dataclass

import numpy as np

from spvmp.distributions.inverse_wishart import VarianceMessage
from spvmp.distributions.normal import LOG_2PI, NormalMessage
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import CrossProducts

# The residual sum of squares is a difference, so below this share of y'y it is rounding error.
_RESOLUTION = 1e-12


@dataclass(frozen=True)
class GaussianSums:
    """n, y'y, and C'y with C'C. Those of separate rows add."""

    count: float
    squares: float
    products: CrossProducts
    log_constant: float = 0.0  # what unequal precisions or a transformed response add to the log density

    @classmethod
    def of(cls, data: Observations) -> "GaussianSums":
        y, weights = data.response - data.offsets, data.weigh(np.ones(len(data)))
        weighted = data.weigh(y)
        products = data.first.cross_products(weights, weighted, data.gram)
        return cls(float(weights.sum()), float(weighted @ y), products)

    def __add__(self, other: "GaussianSums") -> "GaussianSums":
        return GaussianSums(
            self.count + other.count,
            self.squares + other.squares,
            self.products + other.products,
            self.log_constant + other.log_constant,
        )


class GaussianLikelihood(Fragment):
    def __init__(self, coefficients: Coefficients, variance: Variance, sums: GaussianSums) -> None:
        self.nodes = self.coefficients, self.variance = coefficients, variance
        self.sums = sums

    def message(self, node: Node, q: Posteriors) -> NormalMessage | VarianceMessage:
        if node is self.coefficients:
            return NormalMessage(self.sums.products, q[self.variance].mean_inverse.item())
        return VarianceMessage(self.sums.count, np.array([[self._residual_squares(q)]]))

    def expected_log_factor(self, q: Posteriors) -> float:
        constant = self.sums.log_constant - self.sums.count * LOG_2PI / 2
        return q[self.variance].expect(self.message(self.variance, q)) + constant

    def warnings(self, q: Posteriors) -> list[str]:
        if self._residual_squares(q) > 10 * _RESOLUTION * self.sums.squares:
            return []
        return [
            "The model fits the response exactly, to rounding error, so sigma and the intervals only "
            "reflect that rounding. Check that no predictor is a copy of the response."
        ]

    def _residual_squares(self, q: Posteriors) -> float:
        return (1 + _RESOLUTION) * self.sums.squares - 2 * q[self.coefficients].quadratic(self.sums.products)
