"""y ~ N(η, σ²), where σ is one number or has a formula of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family
from spvmp.families.links import IDENTITY
from spvmp.fragments.base import Factor
from spvmp.fragments.gaussian_likelihood import GaussianLikelihood, GaussianSums
from spvmp.fragments.likelihoods.location_scale import LocationScaleLikelihood, Noise
from spvmp.fragments.likelihoods.observations import RowSource
from spvmp.fragments.nodes import Coefficients, Variance


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    link = IDENTITY
    parameters = ("sigma",)
    predictable = ("sigma",)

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

    def likelihood(
        self, predictors: Sequence[Coefficients], data: RowSource, unit: float, classic: bool
    ) -> Factor:
        if len(predictors) > 1:
            return LocationScaleLikelihood(predictors, data, Noise(unit, strict=classic))
        return GaussianLikelihood(
            predictors[0], Variance("sigma", guess=unit**2 / 2), data.total(GaussianSums.of)
        )

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        w = np.ones_like(mean) / given["sigma"] ** 2
        return Expected(-w * ((y - mean) ** 2 + variance) / 2, w * (y - mean), w)
