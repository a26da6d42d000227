"""log y ~ N(η, σ²), so that exp η is the median of y and exp(η + σ² / 2) its mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.gaussian import Gaussian
from spvmp.families.links import LOG
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class Lognormal(Gaussian):
    name = "lognormal"
    link = LOG
    links = ()
    support, alternatives = "greater than zero", ("hurdle_lognormal", "tweedie")
    composite_mean = True

    def transformed(self, y: Array) -> Array:
        return np.log(y)

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return mean, sd or 1.0

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        return super().terms(np.log(y), eta, given)

    def log_constant(self, y: Array, given: Given) -> Any:
        return super().log_constant(y, given) - np.log(y)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        with np.errstate(divide="ignore"):
            return super().cdf(np.log(np.maximum(y, 0)), eta, given)

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return np.exp(super().quantile(p, eta, given))

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return np.exp(super().draw(rng, eta, given))

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        variance = self.noise(given) ** 2
        mean = np.exp(eta + variance / 2)
        return mean, mean**2 * np.expm1(variance)

    def invalid(self, y: Array) -> Array:
        return y <= 0

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        return super().expectations(np.log(y), mean, variance, given)

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        found = super().joint_expectations(np.log(y), means, covariances, given, predicted, classic)
        return found._replace(value=found.value - np.log(y))
