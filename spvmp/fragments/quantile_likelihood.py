"""The working likelihood of the p quantile: exp(-ρ(y - η) / s), with the loss ρ(r) = r (p - [r < 0]).

The posterior variance is the sandwich variance of the estimate when s = p (1 - p) / f, where f is the
response's density at the quantile. So a pilot fit comes first. Taking y = centre + σ ε, it finds each
row's σ and the distribution of ε, and those give each row's f. It has Student's t errors, so that
outliers do not inflate σ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.normal import NormalMessage
from spvmp.fragments.base import Expansion, Messages, NonConjugateFragment, Posteriors
from spvmp.fragments.location_scale import MEAN, SPREAD, LocationScaleLikelihood, Moments, Noise, message
from spvmp.fragments.nodes import Coefficients
from spvmp.fragments.observations import Observations

if TYPE_CHECKING:
    from spvmp.fragments.families.quantile import Quantile

PILOT_DF = 4.0
_LEAST_ROWS_BEYOND = 5
_MOST_TIED = 0.2


class QuantilePilot(LocationScaleLikelihood):
    provisional = True
    data: Observations

    def __init__(
        self, family: "Quantile", predictors: Sequence[Coefficients], data: Observations, unit: float
    ) -> None:
        super().__init__(predictors, data, Noise(unit, PILOT_DF))
        self.family = family

    def refined(self, q: Posteriors) -> "QuantileLikelihood":
        data, gaussians = self.data, [q[node].gaussian for node in self.nodes]
        eta, log_sigma = (Moments.of(data, place, gaussians[place]) for place in (MEAN, SPREAD))
        _, w, _ = self.noise.rows(data.response, eta, log_sigma)
        sigma = np.exp(log_sigma.mean)
        # A row draws the fit towards itself, which shrinks its residual's variance by its leverage.
        standardised = (data.response - eta.mean) / (sigma * np.sqrt(np.maximum(1 - w * eta.variance, 0.01)))
        errors = Empirical.of(standardised, data.weigh(np.ones(len(data))), self.family.p)
        family = replace(self.family, errors=errors)
        to_spread = self.noise.sums(data, gaussians).to_spread
        return QuantileLikelihood(self, family, sigma, eta.mean + sigma * family.shift, to_spread)


class QuantileLikelihood(NonConjugateFragment):
    """Each row's `sigma`, and the message to its coefficients, stay as the pilot left them."""

    def __init__(
        self, pilot: QuantilePilot, family: "Quantile", sigma: Array, guess: Array, to_spread: NormalMessage
    ) -> None:
        self.nodes, self.data, self.pilot = pilot.nodes, pilot.data, pilot
        self.family, self.sigma, self.guess, self.to_spread = family, sigma, guess, to_spread

    @property
    def work(self) -> float:
        return 1e5 + self.data.rows[MEAN].work + 60 * len(self.data)

    def first_messages(self) -> Messages:
        return self._messages(self.guess, 0.0, self.family.information / self.sigma**2)

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        eta = Moments.of(self.data, MEAN, q[self.nodes[MEAN]].gaussian)
        value, slope, w, _ = self.family.expectations(self.data.response, *eta, {"sigma": self.sigma})
        total = float(self.data.weigh(value).sum()) + q[self.nodes[SPREAD]].expect(self.to_spread)
        return Expansion(total, self._messages(eta.mean, slope, w))

    def cautions(self, q: Posteriors) -> list[str]:
        p, count, found = self.family.p, self.family.errors.count, self.pilot.cautions(q)
        if count * min(p, 1 - p) < _LEAST_ROWS_BEYOND:
            found.append(
                f"Only about {count * min(p, 1 - p):.2g} of the {count:,.0f} rows lie beyond the {p:g} "
                "quantile, too few to place it or its bands. Choose a p nearer 0.5, or add rows."
            )
        values, codes = np.unique(self.data.response, return_inverse=True)
        ties = np.bincount(codes, self.data.weights)
        if ties.max() > max(_MOST_TIED * count, _LEAST_ROWS_BEYOND):
            found.append(
                f"{ties.max() / count:.0%} of the responses equal {values[ties.argmax()]:g}, but a quantile's "
                "bands are calibrated for a continuous response. For counts, use a family for counts."
            )
        return found

    def _messages(self, at: Array, slope: Array | float, w: Array) -> Messages:
        return {self.nodes[MEAN]: message(self.data, MEAN, at, slope, w), self.nodes[SPREAD]: self.to_spread}
