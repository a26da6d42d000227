"""y successes in t trials, whose chance varies between rows as a beta variable of mean μ and precision φ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaln, digamma, expit, gammaln, log_expit

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.distributions.special import log_rising
from spvmp.families.base import Family
from spvmp.families.binomial import Binomial
from spvmp.families.links import LOGIT, Link
from spvmp.families.registry import register
from spvmp.families.shares.beta import PHI, shapes

# Up to this many successes the cdf is summed. Beyond, it is an integral at these steps along a sinh scale.
_MOST_SUMMED = 200
_STEPS = np.linspace(-3.3, 3.3, 45)


@register
@dataclass(frozen=True)
class BetaBinomial(Binomial):
    name = "beta_binomial"
    link = LOGIT
    declared = (PHI,)
    has_classic = False

    def with_link(self, link: Link) -> Family:
        return self

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        phi, t = given["phi"], given.get("trials", 1.0)
        a, b = shapes(eta, phi)
        (up, in_a), (down, in_b), (both, in_phi) = log_rising(a, y), log_rising(b, t - y), log_rising(phi, t)
        return up + down - both, a * b / phi * (in_a - in_b), a * in_a + b * in_b - phi * in_phi

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        t, (a, b) = given.get("trials", 1.0), shapes(eta, given["phi"])
        count = np.clip(np.floor(y), 0, np.maximum(t - 1, 0))
        inside = (_summed if np.nanmax(count, initial=0) <= _MOST_SUMMED else _integrated)(count, t, a, b)
        return np.where(y < 0, 0.0, np.where(y >= t, 1.0, np.minimum(inside, 1)))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        high = np.zeros(np.broadcast(p, eta, *given.values()).shape) + given.get("trials", 1.0)
        low = np.full_like(high, -1.0)
        while (high - low > 1).any():
            reached = self.cdf(middle := np.ceil((low + high) / 2), eta, given) >= p
            low, high = np.where(reached | (middle == high), low, middle), np.where(reached, middle, high)
        return high

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        trials, *own = np.broadcast_arrays(given.get("trials", 1), *shapes(eta, given["phi"]))
        return 1.0 * rng.binomial(trials.astype(np.int64), rng.beta(*own))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean, variance = super().moments(eta, given)
        return mean, variance * (given["phi"] + given.get("trials", 1.0)) / (given["phi"] + 1)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        near, t = self.near(y, given), given.get("trials", 1.0)
        return near, (t * self.link.slope(near)) ** 2 / self.moments(near, given)[1]


def _summed(count: Array, t: Any, a: Array, b: Array) -> Array:
    log_mass = betaln(a, b + t) - betaln(a, b)
    total = np.exp(log_mass) + 0 * count
    for j in range(int(np.nanmax(count, initial=0))):
        left = np.maximum(t - j, 1)
        log_mass = log_mass + np.log(left / (j + 1) * (a + j) / (b + (left - 1)))
        total += np.exp(log_mass) * (j < count)
    return total


def _integrated(count: Array, t: Any, a: Array, b: Array) -> Array:
    """P(Beta(a, b) < Beta(count + 1, t - count)), integrated over the logit of the narrower variable."""
    c, d = count + 1, np.maximum(t - count, 1)
    swap = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = (np.where(swap, *pair) for pair in ((d, a), (c, b), (b, c), (a, d)))
    centre, sd, total, mass = digamma(c) - digamma(d), np.sqrt(1 / c + 1 / d), 0.0, 0.0
    for step in _STEPS:
        x = centre + 1.5 * sd * np.sinh(step)
        log_density = c * log_expit(x) + d * log_expit(-x) + gammaln(c + d) - gammaln(c) - gammaln(d)
        weight = np.cosh(step) * np.exp(log_density)
        total, mass = total + weight * betainc(a, b, expit(x)), mass + weight
    return np.asarray(total / mass)
