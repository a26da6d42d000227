"""Positive amounts of mean μ = exp η and variance μ³ / λ, where λ is the shape.

With u = y / μ, the log density depends on η through -λ (u - 1)² / 2y, whose expectations are exact.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import erfcx, ndtr

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family, FamilyParameter, with_precision
from spvmp.families.links import LOG, POSITIVE_LINKS
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class InverseGaussian(Family):
    """λ is in the response's units, so its prior is scaled by the `typical` response."""

    typical: float = 1.0

    name = "inverse_gaussian"
    link, links = LOG, POSITIVE_LINKS
    support, alternatives = "greater than zero", ("hurdle_gamma", "tweedie")
    declared = (FamilyParameter("shape", median=3.0),)
    takes_precision = True

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        return replace(self, typical=mean)

    def parameter(self, name: str) -> FamilyParameter:
        declared = super().parameter(name)
        return replace(declared, median=declared.median * self.typical)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        value, slope, _, (in_shape, _) = self.expectations(y, eta, np.zeros(()), given)
        return value, slope, in_shape

    def log_constant(self, y: Array, given: Given) -> Any:
        return np.log(with_precision("shape", given) / (2 * np.pi)) / 2 - 1.5 * np.log(y)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        amount = np.clip(y, 1e-150, 1e150)
        root, u = np.sqrt(with_precision("shape", given) / amount), amount * np.exp(-eta)
        reflected = np.exp(-((root * (u - 1)) ** 2) / 2) * erfcx(root * (u + 1) / np.sqrt(2)) / 2
        return np.where(y > 0, ndtr(root * (u - 1)) + reflected, 0.0)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return rng.wald(np.exp(eta), with_precision("shape", given))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean**3 / with_precision("shape", given)

    def invalid(self, y: Array) -> Array:
        return y <= 0

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """By their own curvature the smallest responses would decide the first fit."""
        return np.log((y + np.exp(centre)) / 2), given["shape"] / self.typical + 0 * y

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["shape"] > 1e12 * guesses["shape"]

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        scale = with_precision("shape", given) / y
        u = np.exp(np.minimum(np.log(y) - mean + variance / 2, 100.0))
        spread = u * u * np.expm1(np.minimum(variance, 100.0))
        value, slope = -scale * ((u - 1) ** 2 + spread) / 2, scale * (u * (u - 1) + spread)
        return Expected(value, slope, 2 * slope + scale * u, (value + 0.5, np.full_like(value, 0.5)))
