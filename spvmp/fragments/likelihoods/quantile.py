"""The fragments of the p quantile. The check loss is no model of the data, so two fits calibrate it first.

1. A pilot takes y = centre + σ ε, and finds each row's σ and a first distribution of ε. Its errors are
   Student's t, so that outliers do not inflate σ.
2. A trial fit of the quantile gives residuals that correct that distribution, and the loss with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.normal import NormalMessage
from spvmp.families import Family, register
from spvmp.families.expectations.check_loss import CheckLoss
from spvmp.families.quantile import PilotErrors, QuantileDistribution
from spvmp.fragments.base import Expansion, Factor, Messages, Node, NonConjugateFragment, Posteriors
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.general import Likelihood
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.sparse.fixed_weights import FixedWeights

# These keep the corrections sane where rows are few: the level's is in normal scores.
_MOST_LEVERAGE, _MOST_LEVEL_CHANGE, _LEAST_NOISE_SHARE = 0.8, 0.5, 0.25
_LEAST_ROWS_BEYOND = 5
_MOST_TIED = 0.2


@register
@dataclass(frozen=True)
class Quantile(QuantileDistribution):
    """The family that models a quantile of the response, with bands calibrated to cover it.

    The bands follow the response's spread, `sigma`. Unless a second formula says otherwise, that has the
    first one's fixed effects and smooths.

    Parameters
    ----------
    p : float
        The quantile's probability, between 0 and 1.
    errors, loss
        The errors' distribution and the scaled check loss. Leave them out: the fit fills them in.

    Examples
    --------
    >>> cars = spvmp.datasets.load("cars93")
    >>> fit = spvmp.fit("MPG.city ~ s(Weight)", cars, family=spvmp.Quantile(0.9))
    >>> round(float((cars["MPG.city"] < fit.predict()["mean"]).mean()), 1)
    0.9
    """

    # Offered by an earlier release.
    predictable, implies_sigma = ("sigma",), True

    def likelihood(
        self, predictors: Sequence[Coefficients], data: RowSource, unit: float, classic: bool
    ) -> Factor:
        assert isinstance(data, Observations)
        guess = self.parameter_priors(unit)["sigma"][0]
        return QuantilePilot(self.p, predictors[0], data, guess)

    def fitted(self, likelihood: Factor, q: Posteriors | None = None) -> Family:
        assert isinstance(likelihood, QuantileLikelihood)
        return replace(self, errors=likelihood.errors, loss=likelihood.loss)


likelihood_for.register(
    Quantile, lambda family, node, data, _, unit, classic: family.likelihood([node], data, unit, classic)
)


class _Normals(NamedTuple):
    """Each row's posterior of η, offset included."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class _Setting:
    """What the pilot settles for good, each row's `sigma` and the message to its coefficients included."""

    p: float
    nodes: tuple[Node, ...]
    data: Observations
    sigma: Array
    to_spread: CrossProducts
    warnings: list[str]

    def average(self, values: Array) -> float:
        return float(np.average(values, weights=self.data.weights))

    def errors(self, residuals: Array) -> Empirical:
        return Empirical.of(residuals / self.sigma, self.data.weigh(np.ones(len(residuals))), self.p)


class QuantilePilot(Likelihood):
    """Its `refined` form is the trial."""

    provisional = True
    data: Observations

    def __init__(self, p: float, coefficients: Coefficients, data: Observations, guess: float) -> None:
        super().__init__(PilotErrors(), coefficients, {}, data, predicted={"sigma": guess})
        self.p = p

    def refined(self, q: Posteriors) -> "QuantileTrial":
        p, data = self.p, self.data
        means, covariances = data.moments(q[self.coefficients].gaussian)
        links = means + data.offsets
        _, slopes, weights, _ = self.rule(data.response, links, covariances, {})
        eta, w, sigma = _Normals(links[0], covariances[0, 0]), weights[0, 0].copy(), np.exp(links[1])
        weights[0, 0] = slopes[0] = 0
        to_spread = data.rows.cross_products(
            data.weigh(weights), data.weigh(slopes + weights[:, 1] * means[1])
        )
        setting = _Setting(p, self.nodes, data, sigma, to_spread, super().warnings(q))
        # A row draws the fit towards itself, which shrinks its residual's variance by its leverage.
        errors = setting.errors((data.response - eta.mean) / np.sqrt(_unexplained(w, eta)))
        loss = CheckLoss(p, p * (1 - p), errors.density_around(p))
        # Variance rises as the rows' precision falls, but more slowly, as priors make up some of the loss.
        variance = eta.variance * setting.average(w / loss.curvature(sigma)) ** 0.7
        return QuantileTrial(setting, errors, loss, _Normals(eta.mean + sigma * errors.quantile(p), variance))


class QuantileLikelihood(NonConjugateFragment):
    """The check loss for η, and the pilot's last message for σ. `guess` is roughly the posterior of η."""

    def __init__(self, setting: _Setting, errors: Empirical, loss: CheckLoss, guess: _Normals) -> None:
        self.nodes, self.data, self.setting = setting.nodes, setting.data, setting
        self.errors, self.loss, self.guess = errors, loss, guess.mean
        self.w, self.scale = loss.curvature(setting.sigma), loss.scale(setting.sigma)
        self.blur = loss.blur(guess.variance, setting.sigma)
        self.offset, self.n_rows = np.asarray(self.data.offsets)[0], len(self.data)
        self.rows = FixedWeights(self.data.first, self.data.weigh(self.w), setting.to_spread)

    def first_messages(self) -> Messages:
        return self._at(self.guess - self.offset).messages

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        rest, messages = self._at(self.rows.means(q[self.nodes[0]].gaussian))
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
        value, slope = self.loss.terms(data.response - self.offset - means, self.blur, self.scale)
        pull = self.w * means
        message = NormalMessage(self.rows.cross_products(data.weigh(slope + pull)))
        rest = float(data.weigh(value - (slope + pull / 2) * means).sum())
        return Expansion(rest, {self.nodes[0]: message})


class QuantileTrial(QuantileLikelihood):
    """Its `refined` form is the final fit."""

    provisional = True

    def refined(self, q: Posteriors) -> QuantileLikelihood:
        setting, p = self.setting, self.setting.p
        means, variances = self.data.first.moments(q[self.nodes[0]].gaussian)
        eta = _Normals(means + self.offset, variances)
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


def _unexplained(w: Array, eta: _Normals) -> Array:
    """One less each row's leverage."""
    return 1 - np.minimum(w * eta.variance, _MOST_LEVERAGE)
