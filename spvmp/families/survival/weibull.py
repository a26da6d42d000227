"""log y = η + e / k, where exp e is standard exponential and k is the shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.links import LOG
from spvmp.families.registry import register

_MOST_ERROR = 300.0


@register
@dataclass(frozen=True)
class Weibull(Family):
    name = "weibull"
    link = LOG
    support = "greater than zero"
    declared = (FamilyParameter("shape", sd=2.0),)
    composite_mean = True

    def error(self, y: Array, eta: Array, given: Given) -> Array:
        """e, which is also the log of the cumulative hazard."""
        return np.minimum(given["shape"] * (np.log(y) - eta), _MOST_ERROR)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        hazard = np.exp(e := self.error(y, eta, given))
        return e - hazard, given["shape"] * (hazard - 1), 1 + e * (1 - hazard)

    def log_constant(self, y: Array, given: Given) -> Any:
        return np.log(given["shape"] / y)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(-np.exp(self.error(np.maximum(y, 0), eta, given)))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return np.exp(eta) * (-np.log1p(-p)) ** (1 / given["shape"])

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        first, second = (gammaln(1 + power / given["shape"]) for power in (1, 2))
        mean = np.exp(eta + first)
        return mean, mean**2 * np.expm1(second - 2 * first)

    def invalid(self, y: Array) -> Array:
        return y <= 0

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        """With a small shape the typical log y is far below η, and a fit climbs back only slowly."""
        return 1 / (1 + np.maximum(centre - np.log(y), 0)) ** 2

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["shape"] > 1e6

    def width(self, given: Given) -> Any:
        return 1 / given["shape"]
