"""Beta regression (Ferrari and Cribari-Neto, 2004): shares of mean μ and variance μ (1 - μ) / (1 + φ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv, digamma, expit, gammaln

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.distributions.special import log_gamma_and_digamma
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.links import CHANCE_LINKS, LOGIT
from spvmp.families.registry import register

PHI = FamilyParameter("phi", median=10.0)
_GREATEST_SHARE = 1 - np.finfo(float).epsneg


def shapes(eta: Array, phi: Any) -> tuple[Array, Array]:
    """The beta distribution's own parameters: μφ and (1 - μ) φ."""
    odds = np.exp(np.clip(eta, -200.0, 200.0))
    rest = phi / (1 + odds)
    return odds * rest, rest


@register
@dataclass(frozen=True)
class Beta(Family):
    name = "beta"
    link, links = LOGIT, CHANCE_LINKS
    support, alternatives = "above 0 and below 1", ("ordered_beta", "hurdle_beta", "gamma", "tweedie")
    declared = (PHI,)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        phi, log_y, log_rest = given["phi"], np.log(y), np.log1p(-y)
        a, b = shapes(eta, phi)
        (gamma_a, psi_a), (gamma_b, psi_b) = log_gamma_and_digamma(a), log_gamma_and_digamma(b)
        in_a, in_b = log_y - psi_a, log_rest - psi_b
        value = a * log_y + b * log_rest - gamma_a - gamma_b + gammaln(phi)
        return value, a * b / phi * (in_a - in_b), a * in_a + b * in_b + phi * digamma(phi)

    def log_constant(self, y: Array, given: Given) -> Any:
        return -np.log(y * (1 - y))

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return betainc(*shapes(eta, given["phi"]), np.clip(y, 0, 1))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return betaincinv(*shapes(eta, given["phi"]), p)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return np.clip(rng.beta(*shapes(eta, given["phi"])), np.finfo(float).tiny, _GREATEST_SHARE)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return expit(eta), expit(eta) * expit(-eta) / (1 + given["phi"])

    def invalid(self, y: Array) -> Array:
        return (y <= 0) | (y >= 1)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """With a small φ the logit of y lies far beyond η, so such rows count for little."""
        return self.near(y, given), (1 + given["phi"]) * y * (1 - y)

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["phi"] > 1e9
