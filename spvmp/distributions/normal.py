"""The multivariate normal distribution of a set of coefficients."""

from dataclasses import dataclass
from math import log, pi

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout
from spvmp.linalg.quadratic import CrossProducts, Part, Ridge
from spvmp.linalg.solve import solve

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

    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian = gaussian
        self._quadratics: dict[int, tuple[CrossProducts, float]] = {}
        self._second_moments: dict[tuple[int | None, int, int, int], Array] = {}

    @classmethod
    def from_message(cls, layout: Layout, message: NormalMessage) -> "Normal":
        products = message.products or CrossProducts.zeros(layout)
        return cls(solve(layout, message.scale, products, message.ridges))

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

    def second_moment(self, part: Part, size: int) -> Array:
        """The sum of E(uu') over each run u of `size` coefficients in a part."""
        key = part.factor, part.columns.start, part.columns.stop, size
        if key not in self._second_moments:
            self._second_moments[key] = self.gaussian.second_moment(part, size)
        return self._second_moments[key]

    def quadratic(self, products: CrossProducts) -> float:
        """E(h'Cθ - θ'C'WCθ / 2)."""
        if id(products) not in self._quadratics:
            self._quadratics[id(products)] = products, self.gaussian.expect(products)
        return self._quadratics[id(products)][1]

    def expect(self, message: NormalMessage) -> float:
        """The expected log of a message."""
        total = 0.0 if message.products is None else message.scale * self.quadratic(message.products)
        for ridge in message.ridges:
            size = len(ridge.precision)
            total -= float(np.vdot(ridge.precision, self.second_moment(ridge.part, size))) / 2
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
