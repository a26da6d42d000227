"""The fragments of the p quantile. The check loss is no model of the data, so two fits calibrate it first.

1. A pilot takes y = centre + σ ε, and finds each row's σ and a first distribution of ε. Its errors are
   Student's t, so that outliers do not inflate σ.
2. A trial fit of the quantile gives residuals that correct that distribution, and the loss with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.normal import NormalMessage
from spvmp.families.check_loss import CheckLoss
from spvmp.fragments.base import Expansion, Messages, Node, NonConjugateFragment, Posteriors
from spvmp.fragments.likelihoods.location_scale import (
    MEAN,
    SPREAD,
    LocationScaleLikelihood,
    Moments,
    Noise,
    message,
)
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.sparse.fixed_weights import FixedWeights

PILOT_DF = 4.0
# Repeated rows can drive the spread down to this, and any lower the later solves would fail.
_PILOT_RESOLUTION = 1e-4
# These keep the corrections sane where rows are few: the level's is in normal scores.
_MOST_LEVERAGE, _MOST_LEVEL_CHANGE, _LEAST_NOISE_SHARE = 0.8, 0.5, 0.25
_LEAST_ROWS_BEYOND = 5
_MOST_TIED = 0.2


@dataclass(frozen=True)
class _Setting:
    """What the pilot settles for good, each row's `sigma` and the message to its coefficients included."""

    p: float
    nodes: tuple[Node, ...]
    data: Observations
    sigma: Array
    to_spread: NormalMessage
    warnings: list[str]

    def average(self, values: Array) -> float:
        return float(np.average(values, weights=self.data.weights))

    def errors(self, residuals: Array) -> Empirical:
        return Empirical.of(residuals / self.sigma, self.data.weigh(np.ones(len(residuals))), self.p)


class QuantilePilot(LocationScaleLikelihood):
    """Its `refined` form is the trial."""

    provisional = True
    data: Observations

    def __init__(self, p: float, predictors: Sequence[Coefficients], data: Observations, unit: float) -> None:
        # The strict bound converges even where a level has one row, as may befall an implied formula.
        super().__init__(
            predictors, data, Noise(unit, strict=True, df=PILOT_DF, resolution=_PILOT_RESOLUTION)
        )
        self.p = p

    def refined(self, q: Posteriors) -> "QuantileTrial":
        p, data = self.p, self.data
        eta, log_sigma = (Moments.of(data, place, q[self.nodes[place]].gaussian) for place in (MEAN, SPREAD))
        in_eta, in_log_sigma = self.noise.expectations(data.response, eta, log_sigma)
        w, sigma = in_eta.w, np.exp(log_sigma.mean)
        to_spread = message(data, SPREAD, log_sigma.mean, in_log_sigma.slope, in_log_sigma.w)
        setting = _Setting(p, self.nodes, data, sigma, to_spread, super().warnings(q))
        # A row draws the fit towards itself, which shrinks its residual's variance by its leverage.
        errors = setting.errors((data.response - eta.mean) / np.sqrt(_unexplained(w, eta)))
        loss = CheckLoss(p, p * (1 - p), errors.density_around(p))
        # Variance rises as the rows' precision falls, but more slowly, as priors make up some of the loss.
        variance = eta.variance * setting.average(w / loss.curvature(sigma)) ** 0.7
        return QuantileTrial(setting, errors, loss, Moments(eta.mean + sigma * errors.quantile(p), variance))


class QuantileLikelihood(NonConjugateFragment):
    """The check loss for η, and the pilot's last message for σ. `guess` is roughly the posterior of η."""

    def __init__(self, setting: _Setting, errors: Empirical, loss: CheckLoss, guess: Moments) -> None:
        self.nodes, self.data, self.setting = setting.nodes, setting.data, setting
        self.errors, self.loss, self.guess = errors, loss, guess.mean
        self.w, self.scale = loss.curvature(setting.sigma), loss.scale(setting.sigma)
        self.blur = loss.blur(guess.variance, setting.sigma)
        self.rows = FixedWeights(self.data.rows[MEAN], self.data.weigh(self.w))

    @property
    def work(self) -> float:
        return 1e5 + 60 * len(self.data)

    def first_messages(self) -> Messages:
        return self._at(self.guess - self.data.offsets[MEAN]).messages

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        rest, messages = self._at(self.rows.means(q[self.nodes[MEAN]].gaussian))
        return Expansion(rest + sum(q[node].expect(each) for node, each in messages.items()), messages)

    def warnings(self, q: Posteriors) -> list[str]:
        p, count, found = self.setting.p, self.errors.count, [*self.setting.warnings]
        if (beyond := count * min(p, 1 - p)) < _LEAST_ROWS_BEYOND - 1e-9:
            found.append(
                f"Only about {beyond:.2g} of the {count:,.0f} rows lie beyond the {p:g} quantile, too few "
                "to place it or its bands. Choose a p nearer 0.5, or add rows."
            )
        values, codes = np.unique(self.data.response, return_inverse=True)
        ties = np.bincount(codes, self.data.weights)
        if ties.max() > _MOST_TIED * count and np.count_nonzero(codes == ties.argmax()) > 2:
            found.append(
                f"{ties.max() / count:.0%} of the responses equal {values[ties.argmax()]:g}, but the bands "
                "of a quantile are calibrated for a continuous response. Counts have families of their own."
            )
        return found

    def _at(self, means: Array) -> Expansion:
        """At these means of Cθ: the log-likelihood less the messages' own log, and the messages."""
        data = self.data
        value, slope = self.loss.terms(data.response - data.offsets[MEAN] - means, self.blur, self.scale)
        pull = self.w * means
        to_mean = NormalMessage(self.rows.cross_products(data.weigh(slope + pull)))
        rest = float(data.weigh(value - (slope + pull / 2) * means).sum())
        return Expansion(rest, {self.nodes[MEAN]: to_mean, self.nodes[SPREAD]: self.setting.to_spread})


class QuantileTrial(QuantileLikelihood):
    """Its `refined` form is the final fit."""

    provisional = True

    def refined(self, q: Posteriors) -> QuantileLikelihood:
        setting, p = self.setting, self.setting.p
        eta = Moments.of(self.data, MEAN, q[self.nodes[MEAN]].gaussian)
        residuals, variance = self.data.response - eta.mean, eta.variance / _unexplained(self.w, eta)
        _, slope = self.loss.terms(residuals, self.blur, self.scale)
        pull = variance * slope
        # Residuals are narrower than the errors. Without each row's pull, they are wider by as much.
        errors = setting.errors(residuals + pull / 2)
        noise = setting.average((slope * self.scale) ** 2)
        loss = CheckLoss(
            self._unbiased_level(residuals + pull, variance),
            max(noise, _LEAST_NOISE_SHARE * p * (1 - p)),
            errors.density_around(p),
        )
        return QuantileLikelihood(setting, errors, loss, eta)

    def _unbiased_level(self, left_out: Array, variance: Array) -> float:
        """The level at which the share p of the errors would be negative. It matters for small groups.

        A left-out residual is the error plus noise of this `variance`. So find the negative share with
        1.25 and 2.5 times that noise, and extrapolate to none.
        """
        z, least = left_out / np.sqrt(variance + np.finfo(float).tiny), 0.1 / self.errors.count
        shares = [self.setting.average(ndtr(-z / np.sqrt(times - 1))) for times in (1.25, 2.5)]
        near, far = ndtri(np.clip(shares, least, 1 - least))
        wanted = ndtri(self.setting.p)
        change = np.clip(wanted - (2 * near - far), -_MOST_LEVEL_CHANGE, _MOST_LEVEL_CHANGE)
        return float(ndtr(wanted + change))


def _unexplained(w: Array, eta: Moments) -> Array:
    """One less each row's leverage."""
    return 1 - np.minimum(w * eta.variance, _MOST_LEVERAGE)
