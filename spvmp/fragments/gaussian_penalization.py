"""The Gaussian penalization fragment: m blocks of coefficients u ~ N(0, Q⁻ ⊗ Σ), most often with Q = I."""

from spvmp.distributions.inverse_wishart import VarianceMessage
from spvmp.distributions.normal import LOG_2PI, NormalMessage
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import Part, Ridge
from spvmp.linalg.precision import INDEPENDENT, Precision


class GaussianPenalization(Fragment):
    """The blocks are the runs of `variance.size` coefficients in `part`, and Q is their `structure`.

    A singular Q leaves the prior flat over its null space, so `n_blocks` counts by Q's rank.
    """

    def __init__(
        self, coefficients: Coefficients, part: Part, variance: Variance, structure: Precision | None = None
    ) -> None:
        self.nodes = self.coefficients, self.variance = coefficients, variance
        self.part, self.structure = part, structure or INDEPENDENT
        self._n_groups = 1 if part.factor is None else coefficients.layout.shapes[part.factor][0]
        self.n_blocks = self._n_groups * self.structure.rank(part.width // variance.size)
        log_det = self._n_groups * self.structure.log_det
        self._log_constant = variance.size * (log_det - self.n_blocks * LOG_2PI) / 2

    def message(self, node: Node, q: Posteriors) -> NormalMessage | VarianceMessage:
        if node is self.coefficients:
            return NormalMessage(ridges=(self._ridge(q),))
        scatter = q[self.coefficients].second_moment(self.part, self.variance.size, self.structure)
        return VarianceMessage(self.n_blocks, scatter)

    def expected_log_factor(self, q: Posteriors) -> float:
        return self._log_constant + q[self.variance].expect(self.message(self.variance, q))

    def edf(self, q: Posteriors) -> float:
        """The effective degrees of freedom: the coefficients, less those that the prior accounts for."""
        return self._n_groups * self.part.width - q[self.coefficients].prior_share(self._ridge(q))

    def _ridge(self, q: Posteriors) -> Ridge:
        return Ridge(self.part, q[self.variance].mean_inverse, None, self.structure)
