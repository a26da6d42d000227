"""The Gaussian prior fragment: θ ~ N(μ, Σ), for some of the shared coefficients."""

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI, NormalMessage
from spvmp.fragments.base import Fragment, Node, Posteriors
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.quadratic import Part, Ridge


class GaussianPrior(Fragment):
    """The prior is given as R(θ - μ) ~ N(0, I), which stays accurate however unequal its scales are."""

    def __init__(self, coefficients: Coefficients, part: Part, mean: Array, root: Array) -> None:
        self.nodes = (coefficients,)
        standardised = root @ mean
        linear = standardised @ root if standardised.any() else None
        self.ridge = Ridge(part, root.T @ root, linear)
        self._message = NormalMessage(ridges=(self.ridge,))
        log_det = np.linalg.slogdet(root)[1]
        self._log_constant = float(log_det - (part.width * LOG_2PI + standardised @ standardised) / 2)

    def message(self, node: Node, q: Posteriors) -> NormalMessage:
        return self._message

    def expected_log_factor(self, q: Posteriors) -> float:
        return self._log_constant + q[self.nodes[0]].expect(self._message)
