"""The Gaussian penalization fragment: m blocks of coefficients, each u_i ~ N(0, Σ)."""

from spvmp.distributions.inverse_wishart import VarianceMessage
from spvmp.distributions.normal import LOG_2PI, NormalMessage
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import Part, Ridge


class GaussianPenalization(Fragment):
    """The blocks are the runs of `variance.size` coefficients in `part`."""

    def __init__(self, coefficients: Coefficients, part: Part, variance: Variance) -> None:
        self.nodes = self.coefficients, self.variance = coefficients, variance
        self.part = part
        n_groups = 1 if part.factor is None else coefficients.layout.shapes[part.factor][0]
        self.n_blocks = n_groups * part.width // variance.size

    def message(self, node: Node, q: Posteriors) -> NormalMessage | VarianceMessage:
        if node is self.coefficients:
            return NormalMessage(ridges=(Ridge(self.part, q[self.variance].mean_inverse),))
        return VarianceMessage(
            self.n_blocks, q[self.coefficients].second_moment(self.part, self.variance.size)
        )

    def expected_log_factor(self, q: Posteriors) -> float:
        log_constant = -self.n_blocks * self.variance.size * LOG_2PI / 2
        return log_constant + q[self.variance].expect(self.message(self.variance, q))
