"""The multivariate normal distribution of a set of coefficients."""

from dataclasses import dataclass
from math import log, pi

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts, Part, Ridge
from spvmp.linalg.arrowhead.solve import Eliminations, solve
from spvmp.linalg.precision import INDEPENDENT, Precision

LOG_2PI = log(2 * pi)


@dataclass(frozen=True)
class NormalMessage:
    """exp(scale (h'Cθ - θ'C'WCθ / 2)) times the ridges. The pieces stay apart until the solve."""

    products: CrossProducts | None = None
    scale: float = 1.0
    ridges: tuple[Ridge, ...] = ()

    def __add__(self, other: "NormalMessage") -> "NormalMessage":
        ridges = self.ridges + other.ridges
        if self.products is None or other.products is None:
            rows = other if self.products is None else self
            return NormalMessage(rows.products, rows.scale, ridges)
        return NormalMessage(self.products * self.scale + other.products * other.scale, 1.0, ridges)

    def __mul__(self, factor: float) -> "NormalMessage":
        return NormalMessage(
            self.products, self.scale * factor, tuple(ridge * factor for ridge in self.ridges)
        )


class Normal:
    """A structured Gaussian, which remembers the expectations that several fragments ask of it."""

    def __init__(
        self,
        gaussian: StructuredGaussian,
        source: NormalMessage | None = None,
        work: Eliminations | None = None,
    ) -> None:
        self.gaussian, self._source, self._work = gaussian, source, work
        self._quadratics: dict[int, tuple[CrossProducts, float]] = {}
        self._moments: dict[tuple[int | None, int, int, int, Precision], tuple[Array, Array]] = {}

    @classmethod
    def from_message(
        cls, layout: Layout, message: NormalMessage, earlier: "Normal | None" = None
    ) -> "Normal":
        """What went into an `earlier` one is used again, as far as the message is the same."""
        products = message.products or CrossProducts.zeros(layout)
        done = None if earlier is None else earlier._work
        gaussian, work = solve(layout, message.scale, products, message.ridges, done)
        return cls(gaussian, message, work)

    @property
    def mean(self) -> Array:
        return self.gaussian.mean

    @property
    def covariance(self) -> Array:
        """The covariance of all the coefficients but the effects of eliminated groups."""
        return self.gaussian.root_covariance

    @property
    def entropy(self) -> float:
        return (len(self.mean) * (1 + LOG_2PI) + self.gaussian.log_det) / 2

    def second_moment(self, part: Part, size: int, structure: Precision = INDEPENDENT) -> Array:
        """The sum of Q_ij E(u_i u_j') over a part's runs u of `size` coefficients. Q is the `structure`."""
        return self._run_moments(part, size, structure)[0]

    def prior_share(self, ridge: Ridge) -> float:
        """The trace of a ridge's precision times the covariance: how many coefficients it accounts for."""
        covariance = self._run_moments(ridge.part, len(ridge.precision), ridge.structure)[1]
        return float(np.vdot(ridge.precision, covariance))

    def quadratic(self, products: CrossProducts) -> float:
        """E(h'Cθ - θ'C'WCθ / 2)."""
        if id(products) not in self._quadratics:
            at_mean = products.at(self.gaussian.layout, self.gaussian.basis_mean)
            self._quadratics[id(products)] = products, at_mean - self._trace(products) / 2
        return self._quadratics[id(products)][1]

    def expect(self, message: NormalMessage) -> float:
        """The expected log of a message."""
        total = 0.0 if message.products is None else message.scale * self.quadratic(message.products)
        for ridge in message.ridges:
            size = len(ridge.precision)
            total -= (
                float(np.vdot(ridge.precision, self._run_moments(ridge.part, size, ridge.structure)[0])) / 2
            )
            if ridge.linear is not None:
                total += float(
                    (ridge.part.of(self.gaussian.layout, self.mean).reshape(-1, size) @ ridge.linear).sum()
                )
        return total

    def shift_from(self, other: "Normal") -> Array:
        """How far this lies from another, in coordinates where one unit is about one standard deviation."""
        variances, before = self.gaussian.conditional_variances, other.gaussian.conditional_variances
        return np.concatenate(
            [(self.mean - other.mean) / np.sqrt(variances), np.log(variances / before) / 2**0.5]
        )

    def _trace(self, products: CrossProducts) -> float:
        source = self._source
        if source is None or products is not source.products or not source.scale:
            return self.gaussian.trace(products)
        # The precision times the covariance is the identity, so the rows have what the ridges leave.
        return (len(self.mean) - sum(map(self.prior_share, source.ridges))) / source.scale

    def _run_moments(self, part: Part, size: int, structure: Precision) -> tuple[Array, Array]:
        """The summed second moment, and the summed covariance."""
        key = part.factor, part.columns.start, part.columns.stop, size, structure
        if key not in self._moments:
            squares, covariance = self.gaussian.run_moments(part, size, structure)
            self._moments[key] = squares + covariance, covariance
        return self._moments[key]
