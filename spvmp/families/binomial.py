"""y successes in t trials, each with probability F(η): logistic or probit. Without trials, t = 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, gammaln

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family
from spvmp.families.expectations.albert_chib import albert_chib, probit_terms
from spvmp.families.expectations.jaakkola_jordan import jaakkola_jordan
from spvmp.families.links import CHANCE_LINKS, LOGIT, PROBIT, Link
from spvmp.families.registry import register


@dataclass(frozen=True)
class Binomial(Family):
    support = "a whole number of successes, zero or more"
    links = CHANCE_LINKS
    binary = discrete = takes_trials = has_classic = True

    def with_link(self, link: Link) -> Family:
        return Probit() if link is PROBIT else Logistic()

    def log_constant(self, y: Array, given: Given) -> Any:
        if "trials" not in given:
            return 0.0
        return gammaln(given["trials"] + 1) - gammaln(y + 1) - gammaln(given["trials"] - y + 1)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        y, t = np.floor(y), given.get("trials", 1.0)
        inside = betainc(np.maximum(t - y, 1), np.maximum(y + 1, 1), self.link.inverse(-eta))
        return np.where(y < 0, 0.0, np.where(y >= t, 1.0, inside))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        if "trials" not in given:
            return 1.0 * (p > self.link.inverse(-eta))
        from scipy.stats import binom

        return np.maximum(binom.ppf(p, given["trials"], self.link.inverse(eta)), 0)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return 1.0 * rng.binomial(np.asarray(given.get("trials", 1), np.int64), self.link.inverse(eta))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean = given.get("trials", 1.0) * self.link.inverse(eta)
        return mean, mean * self.link.inverse(-eta)

    def invalid(self, y: Array) -> Array:
        return (y < 0) | (y != np.floor(y))

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return (y == (1 if trials is None else trials)).astype(int) - (y == 0)

    def near(self, y: Array, given: Given) -> Array:
        return self.link.apply((y + 0.5) / (given.get("trials", 1.0) + 1))


@register
@dataclass(frozen=True)
class Logistic(Binomial):
    name = "logistic"
    link = LOGIT

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        # NumPy vectorises exp and log, unlike log1p and expit. Beyond 40, log(1 + e^η) is η.
        capped = np.minimum(eta, 40.0)
        odds = np.exp(capped)
        total = 1 + odds
        softplus = np.log(total)
        softplus += eta
        softplus -= capped
        odds /= total
        if "trials" in given:
            softplus, odds = given["trials"] * softplus, given["trials"] * odds
        return y * eta - softplus, y - odds

    def classic_expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        return jaakkola_jordan(y, mean, variance, given)


@register
@dataclass(frozen=True)
class Probit(Binomial):
    name = "probit"
    link = PROBIT

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        return probit_terms(y, eta, given)

    def width(self, given: Given) -> float:
        return 0.8

    def classic_expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        return albert_chib(y, mean, variance, given)
