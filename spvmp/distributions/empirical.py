"""A distribution of any shape, learned from a sample: a broken line from normal scores to values."""

from dataclasses import dataclass
from math import ceil, inf
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI

# Ties would give an infinite density. Values are taken to be standardised, so this is a narrow spike.
_LEAST_SLOPE = 1e-3


@dataclass(frozen=True)
class Empirical:
    """The standard normal's `scores` map to `values`, from a sample of `count`. The end pieces continue."""

    scores: tuple[float, ...] = (-1.0, 1.0)
    values: tuple[float, ...] = (-1.0, 1.0)
    count: float = inf

    @classmethod
    def of(cls, sample: Array, weights: Array, p: float) -> "Empirical":
        """Knots at the sample's extremes, at its p quantile, and evenly spaced in score from there."""
        order = np.argsort(sample)
        below = np.cumsum(weights[order])
        count = float(max(below[-1], 2.0))
        end, spacing = -ndtri(0.5 / count), _spacing(count)
        steps = ceil((end + abs(ndtri(p))) / spacing)
        inner = ndtri(p) + spacing * np.arange(-steps, steps + 1)
        scores = np.array([-end, *inner[np.abs(inner) < end - spacing / 2], end])
        # The nudge keeps rounding from choosing between two rows when a knot falls just between them.
        values = sample[order[below.searchsorted((ndtr(scores) - 1e-12) * below[-1])]]
        values = np.maximum.accumulate(values - _LEAST_SLOPE * scores) + _LEAST_SLOPE * scores
        # A sample cannot show that its ends are bounds, so beyond them the tails are generous.
        tail = np.ptp(values) / end
        return cls(
            tuple(map(float, (-end - 1, *scores, end + 1))),
            tuple(map(float, (values[0] - tail, *values, values[-1] + tail))),
            count,
        )

    @property
    def n_learned(self) -> int:
        """How many of the values came from the sample."""
        return len(self.values) - 2

    def cdf(self, x: Array) -> Array:
        return ndtr(_broken_line(x, self.values, self.scores)[0])

    def log_density(self, x: Array) -> Array:
        score, slope = _broken_line(x, self.values, self.scores)
        return np.log(slope) - (score * score + LOG_2PI) / 2

    def at_score(self, score: Any) -> Array:
        """The quantile that matches the standard normal's `score`."""
        return _broken_line(score, self.scores, self.values)[0]

    def quantile(self, p: Any) -> Array:
        return self.at_score(ndtri(p))

    def density_around(self, p: float) -> float:
        """At the p quantile: that of the normal whose quantiles, a knot to either side, are as far apart."""
        score, reach = ndtri(p), _spacing(self.count)
        sd = (self.at_score(score + reach) - self.at_score(score - reach)) / (2 * reach)
        return float(np.exp(-(score * score + LOG_2PI) / 2) / sd)

    def moments(self) -> tuple[float, float]:
        """The mean and variance."""
        scores = np.linspace(-8, 8, 1601)
        weights, values = np.exp(-scores * scores / 2), self.at_score(scores)
        mean = np.average(values, weights=weights)
        return float(mean), float(np.average((values - mean) ** 2, weights=weights))


def _spacing(count: float) -> float:
    """The rate is the one that best estimates a density."""
    return 2 * count**-0.2


def _broken_line(x: Any, knots: tuple[float, ...], heights: tuple[float, ...]) -> tuple[Array, Array]:
    """Its height and slope at x."""
    piece = np.searchsorted(knots[1:-1], x)
    slope = (np.diff(heights) / np.diff(knots))[piece]
    return np.take(heights, piece) + slope * (x - np.take(knots, piece)), slope
