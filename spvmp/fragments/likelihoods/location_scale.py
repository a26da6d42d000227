"""The likelihood of a response whose log spread has a linear predictor too: y = η + exp(λ) ε.

With η and λ independent normals and r = y - E η, a row's misfit is d = r² P + P' Var η, where
P = P' = E exp(-2λ). For normal ε the expected log density is -E λ - d / 2. For Student's t it is at
least -E λ - (ν + 1) log(1 + d / ν) / 2, by Jensen's inequality. Write u = 1 or u = (ν + 1) / (ν + d).

That is the strict mean-field bound, and it makes λ too certain wherever few rows decide η. In truth
Var η grows with exp(2λ), so their ratio does not vary with λ, and P' = exp(-2 E λ) is nearer the mark.
Nothing would then hold back a λ that is very uncertain, so P' = exp(2 g - 2 E λ), where g is about 0 for
a small Var λ and follows a large one. Under the strict bound g = Var λ.

The messages are the gradients. To η: slope u r P and w = u P'. To λ: slope u d - 1, and
w = 2 u (r² P + g' P' Var η).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI, NormalMessage
from spvmp.distributions.quadrature import Expected
from spvmp.fragments.base import Expansion, Messages, NonConjugateFragment, Posteriors
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian

MEAN, SPREAD = 0, 1
# The spread starts small, because a curve's fine detail is lost for good once it is taken for noise.
_FIRST_SPREAD = 0.25
# In smaller groups λ is too uncertain to be taken as normal and independent of η.
_FEWEST_ROWS = 3
# The variance of λ at which the bound is halfway to being strict.
_SLACK = 0.5


class Moments(NamedTuple):
    """Each row's mean, offset included, and variance of one linear predictor."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, data: Observations, place: int, gaussian: StructuredGaussian) -> "Moments":
        means, variances = data.rows[place].moments(gaussian)
        return cls(means + data.offsets[place], variances)


def message(
    data: Observations, place: int, at: Array | float, slope: Array | float, w: Array
) -> NormalMessage:
    """To one predictor's coefficients, from each row's slope and downward curvature `at` a value of it."""
    h = slope + w * (at - data.offsets[place])
    return NormalMessage(data.rows[place].cross_products(data.weigh(w), data.weigh(h)))


@dataclass(frozen=True)
class Sums:
    """What rows contribute: their term of the bound, and their messages. Those of separate rows add."""

    value: float
    to_mean: NormalMessage
    to_spread: NormalMessage

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.value + other.value, self.to_mean + other.to_mean, self.to_spread + other.to_spread)


@dataclass(frozen=True)
class Noise:
    """`unit` is about the spread of the response, and `df` is ν, or infinite for normal errors."""

    unit: float
    strict: bool
    df: float = inf
    # Residuals below this many units count as rounding error. It stops the spread from falling without end.
    resolution: float = 1e-6

    def first_sums(self, data: Observations) -> Sums:
        y, spread = data.response, _FIRST_SPREAD * self.unit
        _, u = log_density_and_weight(((y - data.offsets[MEAN]) / self.unit) ** 2, self.df)
        to_spread = message(data, SPREAD, log(spread), 0.0, np.full(len(y), 2.0))
        return Sums(0.0, message(data, MEAN, y, 0.0, u / spread**2), to_spread)

    def sums(self, data: Observations, gaussians: Sequence[StructuredGaussian]) -> Sums:
        eta, log_sigma = (Moments.of(data, place, gaussians[place]) for place in (MEAN, SPREAD))
        in_eta, in_log_sigma = self.expectations(data.response, eta, log_sigma)
        return Sums(
            float(data.weigh(in_eta.value).sum()),
            message(data, MEAN, eta.mean, in_eta.slope, in_eta.w),
            message(data, SPREAD, log_sigma.mean, in_log_sigma.slope, in_log_sigma.w),
        )

    def expectations(self, y: Array, eta: Moments, log_sigma: Moments) -> tuple[Expected, Expected]:
        """Each row's term of the bound with its slope and curvature in η, and then in λ."""
        residual, precision = y - eta.mean, np.exp(2 * (log_sigma.variance - log_sigma.mean))
        g, g_slope = (log_sigma.variance, 1.0) if self.strict else _beyond_slack(log_sigma.variance)
        at_centre = np.exp(2 * (g - log_sigma.mean))
        seen = (residual**2 + (self.resolution * self.unit) ** 2) * precision
        misfit = seen + eta.variance * at_centre
        value, u = log_density_and_weight(misfit, self.df)
        value -= log_sigma.mean
        return (
            Expected(value, u * residual * precision, u * at_centre),
            Expected(value, u * misfit - 1, 2 * u * (seen + g_slope * eta.variance * at_centre)),
        )

    def count_exact(self, data: Observations, spread: StructuredGaussian) -> int:
        """How many rows have a spread that is no more than rounding error."""
        return int((Moments.of(data, SPREAD, spread).mean < log(10 * self.resolution * self.unit)).sum())


class LocationScaleLikelihood(NonConjugateFragment):
    """Its nodes are the coefficients of η and of λ."""

    def __init__(self, predictors: Sequence[Coefficients], data: RowSource, noise: Noise) -> None:
        self.nodes, self.data, self.noise = tuple(predictors), data, noise

    @property
    def work(self) -> float:
        return 2e5 + self.data.work + 60 * len(self.data)

    def first_messages(self) -> Messages:
        return self._expansion(self.data.total(self.noise.first_sums)).messages

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        return self._expansion(self.data.total(self.noise.sums, [q[node].gaussian for node in self.nodes]))

    def warnings(self, q: Posteriors) -> list[str]:
        found, spread = [], q[self.nodes[SPREAD]].gaussian
        if exact := self.data.total(self.noise.count_exact, spread):
            found.append(
                f"The model fits {exact:,} rows exactly, to rounding error, so their sigma and intervals "
                "only reflect that rounding. Look for a level or range where the response is constant, or "
                "give sigma a simpler formula."
            )
        sizes = self.data.total(_group_sizes) if spread.layout.levels else np.zeros(0)
        if sizes[sizes < _FEWEST_ROWS].sum() > sizes.sum() / 2:
            found.append(
                f"Most of these rows are in groups of fewer than {_FEWEST_ROWS}, too few for each group to "
                "have its own sigma. The standard deviations between groups, in either formula, may be "
                "too small. Drop the group term from sigma's formula."
            )
        return found

    def _expansion(self, sums: Sums) -> Expansion:
        return Expansion(sums.value, {self.nodes[MEAN]: sums.to_mean, self.nodes[SPREAD]: sums.to_spread})


def _beyond_slack(variance: Array) -> tuple[Array, Array]:
    """g and its derivative."""
    ratio = variance / _SLACK
    return variance - _SLACK * np.arctan(ratio), ratio**2 / (1 + ratio**2)


def _group_sizes(data: Observations) -> Array:
    """Of the finest groups in the spread's formula."""
    rows = data.rows[SPREAD]
    return np.bincount(rows.levels[0].codes, data.weights, rows.layout.levels[0].border.n_groups)


def log_density_and_weight(misfit: Array, df: float) -> tuple[Array, Array]:
    """The log density of ε at √misfit, and u."""
    if df == inf:
        return -(misfit + LOG_2PI) / 2, np.ones_like(misfit)
    constant = -log(df) / 2 - betaln(df / 2, 0.5)
    return constant - (df + 1) / 2 * np.log(1 + misfit / df), (df + 1) / (df + misfit)
