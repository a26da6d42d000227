"""The Inverse Wishart prior fragment: X ~ Inverse-Wishart(κ, Λ), or Inverse-χ²(κ, Λ_kk) if X is diagonal."""

from spvmp.arrays import Array
from spvmp.distributions.inverse_wishart import InverseWishart, VarianceMessage
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Variance


class InverseWishartPrior(Fragment):
    def __init__(self, variance: Variance, shape: float, scale: Array) -> None:
        self.nodes = (variance,)
        prior = InverseWishart(shape, scale, variance.diagonal)
        self._message = VarianceMessage(prior.count, prior.scale)
        self._log_constant = prior.log_normaliser

    def message(self, node: Node, q: Posteriors) -> VarianceMessage:
        return self._message

    def expected_log_factor(self, q: Posteriors) -> float:
        return self._log_constant + q[self.nodes[0]].expect(self._message)
