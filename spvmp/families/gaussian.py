"""y ~ N(η, σ²).

If λ = log σ has a formula, the expectations stay exact. With r = y - E η + 2 Cov(η, λ) and P = E exp(-2λ),
the expected log density is -E λ - (P r² + P' Var η) / 2, where P' = P.

That is the strict bound, and it makes λ too certain wherever few rows decide η. In truth Var η grows with
exp(2λ), so their ratio does not vary with λ, and P' = exp(-2 E λ) is nearer the mark. Nothing would then hold
back a λ that is very uncertain, so P' = exp(2 g - 2 E λ), where g is about 0 for a small Var λ and follows a
large one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.links import IDENTITY
from spvmp.families.registry import register

# Residuals below this share of sigma's first guess are rounding error. It stops λ from falling without end.
_RESOLUTION = 4e-6
# The variance of λ at which the bound is halfway to being strict.
_SLACK = 0.5


@register
@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    link = IDENTITY
    # It starts small, because a curve's fine detail is lost for good once it is taken for noise.
    declared = (FamilyParameter("sigma", median=0.25, in_units=True),)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        z = (y - eta) / given["sigma"]
        return -z * z / 2, z / given["sigma"], z * z - 1

    def log_constant(self, y: Array, given: Given) -> Any:
        return -np.log(given["sigma"]) - LOG_2PI / 2

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return ndtr((y - eta) / given["sigma"])

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return eta + given["sigma"] * ndtri(p)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return rng.normal(eta, given["sigma"])

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return eta, np.ones_like(eta) * given["sigma"] ** 2

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["sigma"] < 10 * _RESOLUTION * guesses["sigma"]

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        w = np.ones_like(mean) / given["sigma"] ** 2
        return Expected(-w * ((y - mean) ** 2 + variance) / 2, w * (y - mean), w)

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        (v, c), (_, v_log) = covariances
        ratio = v_log / _SLACK
        g, g_slope = (
            (v_log, 1.0) if classic else (v_log - _SLACK * np.arctan(ratio), ratio**2 / (1 + ratio**2))
        )
        residual, precision, at_centre = (
            y - means[0] + 2 * c,
            np.exp(2 * (v_log - means[1])),
            np.exp(2 * (g - means[1])),
        )
        seen, pull = (residual**2 + (_RESOLUTION * predicted["sigma"]) ** 2) * precision, residual * precision
        misfit = seen + v * at_centre
        w = np.array([[at_centre, 2 * pull], [2 * pull, 2 * (seen + g_slope * v * at_centre)]])
        return Expected(-means[1] - (misfit + LOG_2PI) / 2, np.array([pull, misfit - 1]), w)
