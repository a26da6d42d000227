"""The p quantile of y is η: y = η + σ (ε - its p quantile), with the distribution of ε learned.

That distribution describes new observations. The curve itself is fitted by the check loss.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betaln, ndtri

from spvmp.arrays import Array
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.quadrature import Expected, Given
from spvmp.errors import SpvmpError
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.expectations.check_loss import CheckLoss
from spvmp.families.gaussian import Gaussian
from spvmp.families.links import IDENTITY

PILOT_DF = 4.0
# Repeated rows can drive the pilot's spread down to this share of its guess. Any lower, later solves would
# fail.
_PILOT_RESOLUTION = 4e-4


@dataclass(frozen=True)
class QuantileDistribution(Family):
    """The fit fills in `errors` and `loss`."""

    p: float
    errors: Empirical = field(default=Empirical(), kw_only=True, repr=False)
    loss: CheckLoss = field(default=CheckLoss(), kw_only=True, repr=False)

    name = "quantile"
    link = IDENTITY
    declared = (FamilyParameter("sigma", median=0.25, in_units=True, formula="."),)
    heavy_tailed = has_classic = needs_all_rows = True
    why_all_rows = "Its intervals are calibrated on the sorted residuals, which no sum over rows can give. "
    true_density = False

    def __post_init__(self) -> None:
        if not (isinstance(self.p, Real) and 0 < float(self.p) < 1):
            raise SpvmpError(
                f"Quantile takes one probability between 0 and 1, such as Quantile(0.9), not {self.p!r}."
            )
        object.__setattr__(self, "p", float(self.p))

    @property
    def label(self) -> str:
        return f"quantile({self.p:g})"

    @property
    def target(self) -> str:
        return f"{self.p:g} quantile"

    @property
    def optimism(self) -> float:
        """Akaike's correction for the knots of ε's distribution."""
        return self.errors.n_learned / self.errors.count

    @property
    def shift(self) -> float:
        """The p quantile of ε."""
        return float(self.errors.quantile(self.p))

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        """Those that the fit climbs: the working likelihood's in η, and the pilot's in log σ."""
        value, slope, *_ = self.expectations(y, eta, np.zeros(()), given)
        misfit = self._error(y, eta, given) ** 2
        return value, slope, (PILOT_DF + 1) * misfit / (PILOT_DF + misfit) - 1

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return self.errors.log_density(self._error(y, eta, given)) - np.log(given["sigma"])

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return self.errors.cdf(self._error(y, eta, given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return self._response(ndtri(p), eta, given)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return self._response(rng.standard_normal(np.broadcast(eta, given["sigma"]).shape), eta, given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        mean, variance = self.errors.moments()
        return eta + given["sigma"] * (mean - self.shift), np.ones_like(eta) * given["sigma"] ** 2 * variance

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        loss, sigma = self.loss, given["sigma"]
        value, slope = loss.terms(y - mean, loss.blur(variance, sigma), loss.scale(sigma))
        w = np.broadcast_to(loss.curvature(sigma), value.shape)
        return Expected(value - w * variance / 2, slope, w)

    def _error(self, y: Array, eta: Array, given: Given) -> Array:
        return (y - eta) / given["sigma"] + self.shift

    def _response(self, score: Any, eta: Array, given: Given) -> Array:
        return eta + given["sigma"] * (self.errors.at_score(score) - self.shift)


@dataclass(frozen=True)
class PilotErrors(Gaussian):
    """Student's t errors with η and log σ independent, bounded by Jensen's inequality.

    That bound converges even where a level has one row, as may befall an implied formula.
    """

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        return (PILOT_DF + 1) / (PILOT_DF + ((y - centre) / (4 * given["sigma"])) ** 2)

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return given["sigma"] < 10 * _PILOT_RESOLUTION * guesses["sigma"]

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        residual, precision = y - means[0], np.exp(2 * (covariances[1, 1] - means[1]))
        misfit = (residual**2 + (_PILOT_RESOLUTION * predicted["sigma"]) ** 2 + covariances[0, 0]) * precision
        u, constant = (PILOT_DF + 1) / (PILOT_DF + misfit), np.log(PILOT_DF) / 2 + betaln(PILOT_DF / 2, 0.5)
        value = -constant - (PILOT_DF + 1) / 2 * np.log(1 + misfit / PILOT_DF) - means[1]
        w = np.array([[u * precision, 0 * u], [0 * u, 2 * u * misfit]])
        return Expected(value, np.array([u * residual * precision, u * misfit - 1]), w)
