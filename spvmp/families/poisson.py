"""y ~ Poisson(exp η)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincc, gammaln, ndtri

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family
from spvmp.families.expectations.knowles_minka_wand import knowles_minka_wand, with_tamed_tail
from spvmp.families.links import IDENTITY, LOG, SQRT
from spvmp.families.registry import register

# From here up, a normal distribution stands in for the Poisson, whose routines overflow.
_HUGE_RATE = 1e9


@dataclass(frozen=True)
class Counts(Family):
    """What the families for counts share."""

    link = LOG
    links = LOG, IDENTITY, SQRT
    support = "a whole number, zero or more"
    alternatives = "gamma", "tweedie"
    discrete = True

    def invalid(self, y: Array) -> Array:
        return (y < 0) | (y != np.floor(y))

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return -(y == 0).astype(int)

    def near(self, y: Array, given: Given) -> Array:
        return np.log(y + 0.5)


@register
@dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"
    has_classic = True
    overdispersed_alternative = "negative_binomial"

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        rate = rate_of(eta)
        return y * eta - rate, y - rate

    def log_constant(self, y: Array, given: Given) -> Any:
        return -tabulated(lambda count: gammaln(count + 1), y)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return np.where(y < 0, 0.0, gammaincc(np.floor(np.maximum(y, 0)) + 1, rate_of(eta)))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        from scipy.stats import poisson

        rate = rate_of(eta)
        exact = np.maximum(poisson.ppf(p, np.minimum(rate, _HUGE_RATE)), 0)
        return np.where(rate < _HUGE_RATE, exact, np.round(rate + np.sqrt(rate) * ndtri(p)))

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        rate = rate_of(eta)
        capped = np.minimum(rate, _HUGE_RATE)
        counts = rng.poisson(capped)
        return np.where(
            rate < _HUGE_RATE, counts, np.round(rate + (counts - capped) * np.sqrt(rate / _HUGE_RATE))
        )

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        rate = rate_of(eta)
        return rate, rate

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        return with_tamed_tail(y, mean, variance, given)

    def classic_expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        return knowles_minka_wand(y, mean, variance, given)


def rate_of(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300.0))


def tabulated(function: Callable[[Array], Array], counts: Array, shape: Any = 1.0) -> Array:
    """A costly function of counts and a shape, evaluated once for each count if they are small and many."""
    if np.ndim(shape) or not np.ndim(counts) or not np.max(counts, initial=0) < np.size(counts):
        return function(counts)
    places = counts.astype(np.intp)
    return function(np.arange(places.max() + 1))[places] if (places == counts).all() else function(counts)
