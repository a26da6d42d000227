"""Tweedie's amounts, of mean μ = exp η and variance φ μ^p with 1 < p < 2: a Poisson number of gamma amounts.

The log density is (y μ^(1-p) / (1-p) - μ^(2-p) / (2-p)) / φ, whose expectations are exact, plus a series in
the number of amounts (Dunn and Smyth, 2005). Where that series has many terms they vary smoothly, and every
few stand for the rest.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, gammainc, gammaln, logit

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.distributions.special import log_gamma_and_digamma
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.links import LOG, POSITIVE_LINKS, Link
from spvmp.families.poisson import Poisson
from spvmp.families.registry import register

# p stays from 1.01 to 1.99. Nearer to 1 the density is a comb of spikes, and nearer to 2 the series is
# endless.
_POWER = Link(
    "scaled logit",
    lambda p: logit((p - 1.01) / 0.98),
    lambda x: 1.01 + 0.98 * expit(x),
    lambda x: 0.98 * expit(x) * expit(-x),
)
# Series are summed this many of their terms' standard deviations each way.
_REACH = 6.5
_MOST_TERMS = 150


@register
@dataclass(frozen=True)
class Tweedie(Family):
    """The units of φ depend on p, which ties the two together. So the fit's φ is that of y / `unit`.

    The unit is the `typical` response, unless the user has given φ or p a formula or a prior.
    """

    typical: float = 1.0
    unit: float = 1.0

    name = "tweedie"
    link, links = LOG, POSITIVE_LINKS
    support = "zero or more"
    declared = FamilyParameter("phi"), FamilyParameter("power", _POWER, median=1.5, sd=1.5, unit=0.3)
    atoms = (0.0,)
    takes_precision = True

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        return replace(self, typical=mean, unit=1.0 if {"phi", "power"} & set(stated) else mean)

    def parameter(self, name: str) -> FamilyParameter:
        declared, ratio = super().parameter(name), self.typical / self.unit
        return replace(declared, median=ratio**0.5) if name == "phi" else declared

    def reported_parameters(self, given: Given) -> dict[str, Any]:
        if self.unit == 1:
            return dict(given)
        return {**given, "phi": given["phi"] * self.unit ** (2 - given["power"])}

    def _own(self, given: Given) -> tuple[Any, Any]:
        return given["phi"] / given.get("precision", 1.0), given["power"]

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        value, slope, _, (in_phi, _, in_power, _) = self.expectations(y, eta, np.zeros(()), given)
        return value, slope, in_phi, in_power

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        (phi, p), m = self._own(given), mean - np.log(self.unit)
        a, b = 1 - p, 2 - p
        seen = y / self.unit * np.exp(np.minimum(a * m + a * a * variance / 2, 300.0)) / phi
        rate = np.exp(np.minimum(b * m + b * b * variance / 2, 300.0)) / phi
        kernel = seen / a - rate / b
        series, count, series_slope = _series(y / self.unit, phi, p)
        in_phi = count / a - kernel
        in_p = seen / a * (1 / a - m - a * variance) - rate / b * (1 / b - m - b * variance) + series_slope
        in_power = (p - 1.01) * (1.99 - p) / 0.98 * in_p
        value = kernel + series - (y > 0) * np.log(self.unit)
        return Expected(value, seen - rate, b * rate - a * seen, (in_phi, in_phi**2, in_power, in_power**2))

    def _compound(self, eta: Array, given: Given) -> tuple[Array, Any, Array]:
        """The Poisson rate, and each amount's shape and scale."""
        (phi, p), m = self._own(given), np.clip(eta - np.log(self.unit), -300.0, 300.0)
        scale = self.unit * phi * (p - 1) * np.exp((p - 1) * m)
        return np.exp((2 - p) * m) / (phi * (2 - p)), (2 - p) / (p - 1), scale

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        rate, shape, scale = self._compound(eta, given)
        first, stride, n_terms = _window(rate, np.sqrt(rate), np.sqrt(rate / np.maximum(shape, 1)))
        amount, log_rate, total, mass = np.maximum(y, 0) / scale, np.log(rate), 0.0, 1e-300
        for j in (first + k * stride for k in range(n_terms)):
            weight = np.exp(j * log_rate - rate - gammaln(j + 1))
            total, mass = total + weight * gammainc(j * shape, amount), mass + weight
        return np.where(y < 0, 0.0, np.exp(-rate) - np.expm1(-rate) * total / mass)

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return np.where(p <= np.exp(-self._compound(eta, given)[0]), 0.0, super().quantile(p, eta, given))

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        rate, shape, scale = self._compound(eta, given)
        return rng.gamma(Poisson().draw(rng, np.log(rate), {}) * shape, scale)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        (phi, p), mean = self._own(given), np.exp(eta)
        return mean, phi * self.unit**2 * (mean / self.unit) ** p

    def invalid(self, y: Array) -> Array:
        return y < 0

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return -(y == 0).astype(int)

    def near(self, y: Array, given: Given) -> Array:
        return np.log(y + 0.1 * self.typical)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        return np.log((y + np.exp(centre)) / 2), np.ones(len(y))

    def resolution(self, eta: Array, given: Given) -> Any:
        mean, variance = self.moments(eta, given)
        return np.fmin(np.sqrt(variance) / mean, 1)


def _window(peak: Array, sd: Array, detail: Array) -> tuple[Array, Array, int]:
    """The first of the counts that matter about a peak, a stride that resolves `detail`, and how many."""
    first, last = np.maximum(np.floor(peak - _REACH * sd), 1), peak + _REACH * sd + 5
    stride = np.maximum(np.floor(0.8 * detail) * (peak > 5 * sd), np.ceil((last - first) / _MOST_TERMS))
    return first, stride, 1 + int(np.nan_to_num((last - first) / stride).max(initial=0))


def _series(y: Array, phi: Any, p: Any) -> tuple[Array, Array, Array]:
    """The series' log, the mean of its count j, and the log's slope in p. All are zero where y is."""
    shape = np.broadcast(y, phi, p).shape
    found, positive = np.zeros((3, *shape)), np.broadcast_to(y > 0, shape)
    y, phi, p = (np.broadcast_to(v, shape)[positive] if np.ndim(v) or v is y else v for v in (y, phi, p))
    alpha, log_y = (2 - p) / (p - 1), np.log(y)
    ratio = log_y - np.log(phi * (p - 1))
    log_z, peak = alpha * ratio - np.log(phi * (2 - p)), np.exp((2 - p) * log_y) / (phi * (2 - p))
    sd = np.sqrt(peak * (p - 1))
    first, stride, n_terms = _window(peak, sd, sd)
    j = first + np.arange(n_terms)[:, None] * stride
    if np.ndim(p) or not j.max(initial=0) < j.size:
        gammas, digammas = _gammas(j, alpha)
    else:
        places = j.astype(np.intp) - 1
        gammas, digammas = (each[places] for each in _gammas(np.arange(1, j.max() + 1), alpha))
    logs = j * log_z - gammas
    weights = np.exp(logs - (highest := logs.max(axis=0)))
    total = weights.sum(axis=0)
    count, mean_digamma = (np.einsum("kn,kn->n", weights, each) / total for each in (j, digammas))
    slope = (mean_digamma - count * ratio) / (p - 1) ** 2 + count * (1 / (2 - p) - alpha / (p - 1))
    found[:, positive] = highest + np.log(total * stride) - log_y, count, slope
    return found[0], found[1], found[2]


def _gammas(j: Array, alpha: Any) -> tuple[Array, Array]:
    """log j! + log Γ(jα), and j ψ(jα)."""
    value, slope = log_gamma_and_digamma(j * alpha)
    return gammaln(j + 1) + value, j * slope
