"""The p quantile of y is η: y = η + σ (ε - its p quantile), with the distribution of ε learned.

That distribution describes new observations. The curve itself is fitted by the check loss.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from spvmp.arrays import Array
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.quadrature import Expected, Given
from spvmp.errors import SpvmpError
from spvmp.families.base import Family
from spvmp.families.check_loss import CheckLoss
from spvmp.families.links import IDENTITY
from spvmp.fragments.base import Factor
from spvmp.fragments.likelihoods.location_scale import log_density_and_weight
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.likelihoods.quantile import PILOT_DF, QuantileLikelihood, QuantilePilot
from spvmp.fragments.nodes import Coefficients


@dataclass(frozen=True)
class Quantile(Family):
    """The family that models the `p` quantile of the response, with bands calibrated to cover it.

    The bands follow the response's spread, `sigma`. Unless a second formula says otherwise, that has
    the first one's fixed effects and smooths. The fit fills in `errors` and `loss`.

    >>> cars = spvmp.datasets.load("cars93")
    >>> fit = spvmp.fit("MPG.city ~ s(Weight)", cars, family=spvmp.Quantile(0.9))
    >>> round(float((cars["MPG.city"] < fit.predict()["mean"]).mean()), 1)
    0.9
    """

    p: float
    errors: Empirical = field(default=Empirical(), kw_only=True, repr=False)
    loss: CheckLoss = field(default=CheckLoss(), kw_only=True, repr=False)

    name = "quantile"
    link = IDENTITY
    parameters = predictable = ("sigma",)
    implies_sigma = heavy_tailed = needs_all_rows = True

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
        return value, slope, log_density_and_weight(misfit, PILOT_DF)[1] * misfit - 1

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

    def likelihood(
        self, predictors: Sequence[Coefficients], data: RowSource, unit: float, classic: bool
    ) -> Factor:
        assert isinstance(data, Observations)
        return QuantilePilot(self.p, predictors, data, unit)

    def fitted(self, likelihood: Factor) -> Family:
        assert isinstance(likelihood, QuantileLikelihood)
        return replace(self, errors=likelihood.errors, loss=likelihood.loss)

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        loss, sigma = self.loss, given["sigma"]
        value, slope = loss.terms(y - mean, loss.blur(variance, sigma), loss.scale(sigma))
        w = np.broadcast_to(loss.curvature(sigma), value.shape)
        return Expected(value - w * variance / 2, slope, w)

    def _error(self, y: Array, eta: Array, given: Given) -> Array:
        return (y - eta) / given["sigma"] + self.shift

    def _response(self, score: Any, eta: Array, given: Given) -> Array:
        return eta + given["sigma"] * (self.errors.at_score(score) - self.shift)
