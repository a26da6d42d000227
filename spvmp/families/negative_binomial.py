"""Counts of mean μ = exp η, and variance either μ + μ² / k, where k is the shape, or μ (1 + φ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaln, digamma, gammaln

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.distributions.special import log_rising
from spvmp.families.base import FamilyParameter
from spvmp.families.poisson import Counts, Poisson, rate_of, tabulated
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class NegativeBinomial(Counts):
    name = "negative_binomial"
    declared = (FamilyParameter("shape", median=3.0),)
    has_classic = True

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        k = given["shape"]
        log_odds = np.minimum(eta - np.log(k), 300.0)
        odds = np.exp(log_odds)
        total = 1 + odds
        softplus = np.log(total) if np.min(odds, initial=1) > 1e-4 else np.log1p(odds)  # which is slower
        slope = (y - k * odds) / total
        gammas = tabulated(lambda count: digamma(count + k) - digamma(k), y, k)
        return y * log_odds - (y + k) * softplus, slope, k * (gammas - softplus) - slope

    def log_constant(self, y: Array, given: Given) -> Any:
        k = given["shape"]
        return tabulated(lambda count: -betaln(k, count + 1) - np.log(count + k), y, k)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        k, mean, count = given["shape"], rate_of(eta), np.floor(np.maximum(y, 0))
        return np.where(y < 0, 0.0, betainc(k, count + 1, k / (k + mean)))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        from scipy.stats import nbinom

        k = given["shape"]
        return np.maximum(nbinom.ppf(p, k, k / (k + rate_of(eta))), 0)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        k = given["shape"]
        with np.errstate(divide="ignore"):
            return Poisson().draw(rng, np.log(rng.gamma(k, rate_of(eta) / k)), {})

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean = rate_of(eta)
        return mean, mean + mean**2 / given["shape"]


@register
@dataclass(frozen=True)
class NegativeBinomial1(Counts):
    """The same distribution, with a shape of μ / φ."""

    name = "negative_binomial_1"
    declared = (FamilyParameter("phi"),)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        phi = given["phi"]
        k, log_total = np.exp(np.clip(eta, -200.0, 60.0)) / phi, np.log1p(phi)
        rising, in_k = log_rising(k, y)
        slope = k * (in_k - log_total)
        return rising - k * log_total - y * np.log1p(1 / phi), slope, (y - k * phi) / (1 + phi) - slope

    def log_constant(self, y: Array, given: Given) -> Any:
        return -gammaln(y + 1)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return NegativeBinomial().cdf(y, eta, self._shape(eta, given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return NegativeBinomial().quantile(p, eta, self._shape(eta, given))

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return NegativeBinomial().draw(rng, eta, self._shape(eta, given))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean = rate_of(eta)
        return mean, mean * (1 + given["phi"])

    def _shape(self, eta: Array, given: Given) -> Given:
        return {"shape": rate_of(np.maximum(eta, -200.0)) / given["phi"]}
