"""Ordered beta regression (Kubinec, 2023): shares that may be exactly 0 or 1.

A logistic variable about η is cut at two thresholds. Below the first y is 0, above the second it is 1, and
between them it has a beta distribution of mean expit η.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.errors import SpvmpError
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.binomial import Logistic
from spvmp.families.links import IDENTITY, LOGIT
from spvmp.families.registry import register
from spvmp.families.shares.beta import PHI, Beta

# Thresholds that cross are taken to be this far apart, which all but rules them out.
_LEAST_GAP = 1e-8
_BETWEEN = Beta()


@register
@dataclass(frozen=True)
class OrderedBeta(Family):
    name = "ordered_beta"
    link = LOGIT
    support, alternatives = "from 0 to 1", ("tweedie",)
    declared = (
        PHI,
        FamilyParameter("threshold_0", IDENTITY, median=-2.0),
        FamilyParameter("threshold_1", IDENTITY, median=2.0),
    )
    composite_mean = True
    atoms = 0.0, 1.0

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        if sd**2 > (1 - 1e-9) * mean * (1 - mean):
            raise SpvmpError(
                'The response is only ever 0 or 1, with no share between. Use family="logistic".'
            )
        return self

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        low, high, between = given["threshold_0"], given["threshold_1"], (y > 0) & (y < 1)
        # The chance of lying between is that of passing the first and not the second, times 1 - exp(-gap).
        first, first_slope = (1.0 * (y < 1) * each for each in Logistic().terms(1.0 * (y > 0), eta - low, {}))
        second, second_slope = ((y > 0) * each for each in Logistic().terms(1.0 * (y == 1), eta - high, {}))
        gap, share = np.maximum(high - low, _LEAST_GAP), np.where(between, y, 0.5)
        value, slope, in_phi = _BETWEEN.terms(share, eta, given)
        value = value + _BETWEEN.log_constant(share, given) + np.log(-np.expm1(-gap))
        in_gap = between / np.expm1(gap)
        return (
            first + second + between * value,
            first_slope + second_slope + between * slope,
            between * in_phi,
            -first_slope - in_gap,
            in_gap - second_slope,
        )

    def _chances(self, eta: Array, given: Given) -> tuple[Array, Array, Array]:
        """Of 0, of a share between, and of 1."""
        low = given["threshold_0"]
        zero, one = expit(low - eta), expit(eta - np.maximum(given["threshold_1"], low))
        return zero, np.maximum(1 - zero - one, 1e-300), one

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        zero, between, _ = self._chances(eta, given)
        return np.where(y < 0, 0.0, np.where(y >= 1, 1.0, zero + between * _BETWEEN.cdf(y, eta, given)))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        zero, between, _ = self._chances(eta, given)
        return _BETWEEN.quantile(np.clip((p - zero) / between, 0, 1), eta, given)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        eta = np.broadcast_to(eta, np.broadcast(eta, *given.values()).shape)
        (zero, _, one), u = self._chances(eta, given), rng.random(eta.shape)
        return np.where(u < zero, 0.0, np.where(u > 1 - one, 1.0, _BETWEEN.draw(rng, eta, given)))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        (zero, between, one), (share, variance) = self._chances(eta, given), _BETWEEN.moments(eta, given)
        mean = between * share + one
        return mean, zero * mean**2 + between * (variance + (share - mean) ** 2) + one * (1 - mean) ** 2

    def invalid(self, y: Array) -> Array:
        return (y < 0) | (y > 1)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return (y == 1).astype(int) - (y == 0)

    def near(self, y: Array, given: Given) -> Array:
        return self.link.apply(np.where((y > 0) & (y < 1), y, 0.1 + 0.8 * y))

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        return self.near(y, given), np.where((y > 0) & (y < 1), (1 + given["phi"]) * y * (1 - y), 0.2)

    def resolution(self, eta: Array, given: Given) -> Any:
        return _BETWEEN.resolution(eta, given)
