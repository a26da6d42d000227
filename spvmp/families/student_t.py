"""y = η + σt, where t has Student's distribution with ν degrees of freedom.

The log density is not concave: an outlier has a negative w, and so widens the posterior a little.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, stdtr, stdtrit

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family, FamilyParameter, scale_of
from spvmp.families.links import IDENTITY
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class StudentT(Family):
    name = "student_t"
    link = IDENTITY
    declared = (
        FamilyParameter("sigma", median=0.5, in_units=True),
        FamilyParameter("df", median=10.0, sd=1.25, unit=0.25),
    )
    heavy_tailed = takes_precision = has_classic = True

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        df, residual = given["df"], y - eta
        reach = df * scale_of(given) ** 2
        total = reach + residual * residual
        log_total = np.log(total / reach)
        slope = (df + 1) * residual / total
        in_sigma = slope * residual - 1
        in_df = (in_sigma + df * (digamma((df + 1) / 2) - digamma(df / 2) - log_total)) / 2
        return -(df + 1) / 2 * log_total, slope, in_sigma, in_df

    def log_constant(self, y: Array, given: Given) -> Any:
        return -np.log(scale_of(given)) - np.log(given["df"]) / 2 - betaln(given["df"] / 2, 0.5)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return stdtr(given["df"], (y - eta) / scale_of(given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return eta + scale_of(given) * stdtrit(given["df"], p)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        eta, sigma, df = np.broadcast_arrays(eta, scale_of(given), given["df"])
        return eta + sigma * rng.standard_t(df)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """The centre stands for the mean, even where df is too small for there to be one."""
        with np.errstate(divide="ignore"):
            inflation = given["df"] / np.maximum(given["df"] - 2, 0)
        return eta, np.ones_like(eta) * scale_of(given) ** 2 * inflation

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        return 1 / (1 + ((y - centre) / scale_of(given)) ** 2 / given["df"])

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["sigma"] < 1e-6 * guesses["sigma"]

    def width(self, given: Given) -> Any:
        return scale_of(given) * np.sqrt(given["df"]) / 2
