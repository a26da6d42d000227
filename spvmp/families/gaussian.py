"""y ~ N(η, σ²).

If λ = log σ has a formula, the expectations stay exact. With r = y - E η + 2 Cov(η, λ) and P = E exp(-2λ),
the expected log density is -E λ - (P r² + P' Var η) / 2, where P' = P.

That is the strict bound, and it makes λ too certain wherever few rows decide η. In truth Var η grows with
exp(2λ), so their ratio does not vary with λ, and P' = exp(-2 E λ) is nearer the mark. Nothing would then hold
back a λ that is very uncertain, so P' = exp(2 g - 2 E λ), where g is about 0 for a small Var λ and follows a
large one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family, FamilyParameter, scale_of
from spvmp.families.links import IDENTITY, POSITIVE_LINKS, Link
from spvmp.families.registry import register

# Residuals below this share of sigma's first guess are rounding error. It stops λ from falling without end.
_RESOLUTION = 4e-6
# The variance of λ at which the bound is halfway to being strict.
_SLACK = 0.5


@register
@dataclass(frozen=True)
class Gaussian(Family):
    known_errors: bool = field(default=False, kw_only=True, repr=False)

    name = "gaussian"
    link = IDENTITY
    links: ClassVar[tuple[Link, ...]] = POSITIVE_LINKS
    takes_precision = has_classic = True
    # It starts small, because a curve's fine detail is lost for good once it is taken for noise.
    declared = (FamilyParameter("sigma", median=0.25, in_units=True),)

    def __post_init__(self) -> None:
        if self.known_errors:
            vars(self).update(declared=())

    def with_known_errors(self) -> Family:
        return replace(self, known_errors=True) if self.link is IDENTITY else super().with_known_errors()

    def noise(self, given: Given) -> Any:
        """Each row's standard deviation."""
        return given["se"] if self.known_errors else scale_of(given)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        z = (y - eta) / (sd := self.noise(given))
        return (-z * z / 2, z / sd, z * z - 1)[: 2 + len(self.declared)]

    def log_constant(self, y: Array, given: Given) -> Any:
        return -np.log(self.noise(given)) - LOG_2PI / 2

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return ndtr((y - eta) / self.noise(given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return eta + self.noise(given) * ndtri(p)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return rng.normal(eta, self.noise(given))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return eta, np.ones_like(eta) * self.noise(given) ** 2

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return not self.known_errors and given["sigma"] < 10 * _RESOLUTION * guesses["sigma"]

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        w = np.ones_like(mean) / self.noise(given) ** 2
        misfit = w * ((y - mean) ** 2 + variance)
        return Expected(
            -misfit / 2, w * (y - mean), w, (misfit - 1, np.full_like(w, 2.0)) * len(self.declared)
        )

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
        log_sd, residual = means[1] - np.log(given.get("precision", 1.0)) / 2, y - means[0] + 2 * c
        precision, at_centre = np.exp(2 * (v_log - log_sd)), np.exp(2 * (g - log_sd))
        seen, pull = (residual**2 + (_RESOLUTION * predicted["sigma"]) ** 2) * precision, residual * precision
        misfit = seen + v * at_centre
        w = np.array([[at_centre, 2 * pull], [2 * pull, 2 * (seen + g_slope * v * at_centre)]])
        return Expected(-log_sd - (misfit + LOG_2PI) / 2, np.array([pull, misfit - 1]), w)
