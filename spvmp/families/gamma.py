"""Positive amounts of mean μ = exp η and variance μ² / k, where k is the shape.

With u = y / μ, the log density depends on η through -k (u - 1 - log u), whose expectations are exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, gammainc, gammaincinv, gammaln, zeta

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family, FamilyParameter, with_precision
from spvmp.families.links import LOG, POSITIVE_LINKS
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    link = LOG
    links = POSITIVE_LINKS
    support, alternatives = "greater than zero", ("hurdle_gamma", "tweedie")
    takes_precision = has_classic = True
    declared = (FamilyParameter("shape", median=3.0),)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        value, slope, _, (in_shape, _) = self.expectations(y, eta, np.zeros(()), given)
        return value, slope, in_shape

    def log_constant(self, y: Array, given: Given) -> Any:
        k = with_precision("shape", given)
        return k * (np.log(k) - 1) - gammaln(k) - np.log(y)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        k = with_precision("shape", given)
        return gammainc(k, k * np.maximum(y, 0) * np.exp(-eta))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        k = with_precision("shape", given)
        return np.exp(eta) * gammaincinv(k, p) / k

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        k = with_precision("shape", given)
        return rng.gamma(k, np.exp(eta) / k)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean**2 / with_precision("shape", given)

    def invalid(self, y: Array) -> Array:
        return y <= 0

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        """With a small shape the typical log y is far below η, and a fit climbs back only slowly."""
        return 1 / (1 + np.maximum(centre - np.log(y), 0)) ** 2

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["shape"] > 1e12

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        k, log_ratio = with_precision("shape", given), np.log(y) - mean
        ratio = np.exp(np.minimum(log_ratio + variance / 2, 300.0))
        value = k * (1 + log_ratio - ratio)
        in_shape = value + k * (np.log(k) - digamma(k))
        information = np.broadcast_to(k * (k * zeta(2, k) - 1), value.shape)
        return Expected(value, k * (ratio - 1), k * ratio, (in_shape, information))
