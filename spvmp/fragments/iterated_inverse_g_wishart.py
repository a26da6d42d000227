"""The iterated Inverse G-Wishart fragment: MXM' | Y ~ Inverse-Wishart(κ, Y⁻¹).

The fixed matrix M lets a prior be stated in other coordinates than those that X is fitted in.
A diagonal X has independent Inverse-χ² entries.
"""

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.inverse_wishart import VarianceMessage, log_constant
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Variance


class IteratedInverseGWishart(Fragment):
    def __init__(
        self, variance: Variance, parent: Variance, shape: float, to_prior: Array | None = None
    ) -> None:
        self.nodes = self.variance, self.parent = variance, parent
        self.shape = shape
        block = 1 if variance.diagonal else variance.size
        self._count = shape + block + 1
        self._log_constant = log_constant(shape, variance.size, block)
        self._from_prior = None
        if to_prior is not None:
            self._from_prior = np.linalg.inv(to_prior)
            self._log_constant -= shape * np.linalg.slogdet(to_prior)[1]

    def message(self, node: Node, q: Posteriors) -> VarianceMessage:
        back = self._from_prior
        if node is self.variance:
            scale = q[self.parent].mean_inverse
            return VarianceMessage(self._count, scale if back is None else back @ scale @ back.T)
        inverse = q[self.variance].mean_inverse
        return VarianceMessage(self.shape, inverse if back is None else back.T @ inverse @ back)

    def expected_log_factor(self, q: Posteriors) -> float:
        log_normaliser = self._log_constant - self.shape * q[self.parent].mean_log_det / 2
        return log_normaliser + q[self.variance].expect(self.message(self.variance, q))
