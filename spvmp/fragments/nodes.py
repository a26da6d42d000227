"""The kinds of unknown: coefficients, variances and other positive parameters."""

from math import log

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions import covariance_coordinates as chart
from spvmp.distributions.inverse_wishart import InverseWishart, VarianceMessage, VarianceMoments
from spvmp.distributions.log_normal import LogNormal, LogNormalMessage
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.fragments.base import Node, Parameter
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels.blocks import invert_small


class Coefficients(Node):
    """A vector with a normal posterior."""

    def __init__(self, name: str, layout: Layout) -> None:
        self.name, self.layout = name, layout

    def posterior(self, message: NormalMessage) -> Normal:
        return self.updated(None, message)

    def updated(self, earlier: Normal | None, message: NormalMessage) -> Normal:
        return Normal.from_message(self.layout, message, earlier)


class Variance(Parameter):
    """A variance, or a `size` x `size` covariance matrix, with an Inverse Wishart posterior.

    `guess` is a variance to start from. A `diagonal` matrix is always auxiliary.
    """

    def __init__(
        self, name: str, size: int = 1, *, guess: float = 1.0, diagonal: bool = False, auxiliary: bool = False
    ) -> None:
        self.name, self.size, self.guess, self.diagonal = name, size, guess, diagonal
        self.auxiliary = auxiliary or diagonal
        self.n_coordinates = size * (size + 1) // 2

    def posterior(self, message: VarianceMessage) -> InverseWishart:
        return InverseWishart.from_message(message, self.diagonal)

    def start(self) -> InverseWishart:
        return InverseWishart(self.size, self.size * self.guess * np.eye(self.size), self.diagonal)

    def coordinates(self, posterior: VarianceMoments) -> Array:
        return chart.coordinates_of(invert_small(posterior.mean_inverse)[0])

    def values(self, psi: Array) -> Array:
        if self.size == 1:
            return np.exp(2 * psi)[..., None]
        factors = chart.cholesky_factors(psi, self.size)
        return factors @ factors.swapaxes(-1, -2)

    def pinned(self, psi: Array) -> VarianceMoments:
        return VarianceMoments(*chart.inverse_and_log_det(psi, self.size), chart.log_jacobian(psi, self.size))

    def pinned_gradient(self, psi: Array, message: VarianceMessage) -> Array:
        return chart.message_gradient(psi, self.size, message) + chart.jacobian_gradient(psi, self.size)

    def information(self, posterior: InverseWishart) -> Array:
        return posterior.shape * np.where(np.arange(self.n_coordinates) < self.size, 2.0, 1.0)

    def moved(self, posterior: InverseWishart, psi: Array) -> InverseWishart:
        """The posterior of the same shape that is centred at ψ."""
        return InverseWishart(posterior.shape, posterior.shape * self.values(psi))

    def moved_gradient(self, psi: Array, message: VarianceMessage) -> Array:
        """The gradient of the bound as the posterior is moved. Its entropy acts as d + 1 fewer draws."""
        return chart.message_gradient(
            psi, self.size, VarianceMessage(message.count - self.size - 1, message.scatter)
        )


class Positive(Parameter):
    """A positive parameter, such as a shape, whose log has a normal posterior."""

    n_coordinates = 1

    def __init__(self, name: str, *, guess: float = 1.0) -> None:
        self.name, self.guess = name, guess

    def posterior(self, message: LogNormalMessage) -> LogNormal:
        return LogNormal.from_message(message)

    def start(self) -> LogNormal:
        return LogNormal(log(self.guess), 1.0)

    def coordinates(self, posterior: LogNormal) -> Array:
        return np.array([posterior.mean])

    def values(self, psi: Array) -> Array:
        return np.exp(psi[..., 0])

    def pinned(self, psi: Array) -> LogNormal:
        return LogNormal(float(psi[0]))

    def pinned_gradient(self, psi: Array, message: LogNormalMessage) -> Array:
        return message.linear - message.precision * psi

    def information(self, posterior: LogNormal) -> Array:
        return np.array([1 / posterior.variance])
