"""Ordered categories, by McCullagh's (1980) cumulative model: P(y ≤ a) = F(threshold a - η).

Inside the fit, η keeps an intercept and the first threshold is zero, so that a predictor's origin does no
harm. The later thresholds are coefficients of their own. A row meets only the two on either side of it, and
so has two predictors however many categories there are: η less the upper threshold, and the gap down to the
lower.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.special import log_expit

from spvmp.arrays import Array
from spvmp.distributions.joint_quadrature import by_product_rule
from spvmp.distributions.quadrature import Expected, Given
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.categories.base import Categories
from spvmp.families.links import CLOGLOG, IDENTITY, LINKS, LOGIT, PROBIT, Link
from spvmp.families.registry import register

# A normal gives a gap some chance of being negative, so below this share of its first guess it is softened.
_SOFT_SHARE = 0.1
# Beyond this an exponential is near overflow, and the log probability is a line.
_REACH = 300.0


@register
@dataclass(frozen=True)
class Ordinal(Categories):
    link_name: str = field(default="logit", kw_only=True)

    name, categories, absorbs_intercept, links = "ordinal", "ordered", True, (LOGIT, PROBIT, CLOGLOG)

    @property
    def link(self) -> Link:  # type: ignore[override]
        return LINKS[self.link_name]

    def with_link(self, link: Link) -> Family:
        return replace(self, link_name=link.name)

    @cached_property
    def declared(self) -> tuple[FamilyParameter, ...]:  # type: ignore[override]
        pairs = zip(self._names[1:], self._guesses[1:], strict=True)
        return tuple(
            FamilyParameter(name, IDENTITY, guess, formula="1", internal=True) for name, guess in pairs
        )

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return -float(self.link.apply(self.counts[0] / sum(self.counts))), 1.0

    def reported(self, names: list[str], rows: Array) -> tuple[list[str], Array]:
        count, later = len(names) - len(self.declared), rows[len(names) - len(self.declared) :]
        thresholds = np.vstack([0 * rows[0], later]) - rows[0]
        return [*self._names, *names[1:count]], np.vstack([thresholds, rows[1:count]])

    def probabilities(self, eta: Array, given: Given) -> Array:
        below = [self.link.inverse(each - eta) for each in self._thresholds(given)]
        return np.diff(np.broadcast_arrays(0.0, *below, 1.0), axis=0)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        thresholds, upper = self._thresholds(given), np.minimum(y, len(self.levels) - 2)
        above, below = (
            np.select([own == k for k in range(len(thresholds))], thresholds) for own in (upper, y - 1)
        )
        value, slope, in_gap = self._row_terms(y, [eta - above, above - below], {})
        later = range(1, len(thresholds))
        return (
            value,
            slope,
            *((in_gap - slope) * (upper == code) - in_gap * (y - 1 == code) for code in later),
        )

    def row_predictors(self, y: Array) -> Array | None:
        if not self.declared:
            return None
        codes, size = np.arange(len(self.levels) - 1)[:, None], len(self.levels) - 2
        upper, middle = 1.0 * (codes == np.minimum(y, size)), (y > 0) & (y <= size)
        weights = np.array([-upper, (upper - (codes == y - 1)) * middle])
        weights[:, 0] = [[1], [0]]  # the first threshold is zero, and η has its place
        return weights

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        """In the row's own two predictors."""
        return by_product_rule(self._row_terms, y, means, covariances, given, self.width(given))

    def near(self, y: Array, given: Given) -> Array:
        edges = np.concatenate([[-2.0], self._guesses, [self._guesses[-1] + 2]])
        return ((edges[1:] + edges[:-1]) / 2)[y.astype(int)]

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return (y == len(self.levels) - 1).astype(int) - (y == 0)

    def width(self, given: Given) -> float:
        return 1.0 if self.link is LOGIT else 0.8

    @cached_property
    def _names(self) -> list[str]:
        return [f"threshold[{a}|{b}]" for a, b in pairwise(self.levels)]

    @cached_property
    def _guesses(self) -> Array:
        """The thresholds of a model with no effects, from the first."""
        thresholds = self.link.apply(np.cumsum(self.counts)[:-1] / sum(self.counts))
        return thresholds - thresholds[:1]

    def _thresholds(self, given: Given) -> list[Any]:
        return list(accumulate([0.0, *(given[name] for name in self.parameters)], np.maximum))

    def _row_terms(self, y: Array, predictors: Sequence[Array], given: Given) -> tuple[Array, Array, Array]:
        """The log probability, and its slopes in the two predictors. An end category has no gap."""
        excess, gap = predictors
        lowest, highest = y == 0, y == len(self.levels) - 1
        soft = _SOFT_SHARE * np.concatenate([[1.0], np.diff(self._guesses), [1.0]])[y.astype(int)]
        ends, scaled = lowest | highest, np.maximum(gap / soft, -_REACH)
        gap, stretch = (
            np.where(ends, 0.0, -soft * log_expit(-scaled)),
            np.where(ends, 0.0, np.exp(log_expit(scaled))),
        )
        if self.link is LOGIT:
            return _logistic_terms(excess, gap, stretch, ~highest, ~lowest)
        upper, lower = np.broadcast_arrays(-excess, -excess - gap)
        # Each tail is accurate on its own side.
        on_left = lowest | (~highest & (upper + lower < 0))
        cdf, survival = self.link.log_inverse, self.link.log_complement
        larger, outer = np.where(on_left, cdf(upper), survival(lower))
        smaller, inner = np.where(on_left, cdf(lower), survival(upper))
        ratio = np.where(ends, 0.0, np.minimum(np.exp(smaller - larger), 1 - 1e-15))
        outer, inner = outer / (1 - ratio), -inner * ratio / (1 - ratio)
        return larger + np.log1p(-ratio), -outer - inner, -np.where(on_left, inner, outer) * stretch


def _logistic_terms(
    excess: Array, gap: Array, stretch: Array, has_upper: Array, has_lower: Array
) -> tuple[Array, Array, Array]:
    """F(u) - F(l) is F(u) (1 - F(l)) (1 - exp(l - u)), so no difference need be taken."""
    held, shrink = np.clip(excess, -_REACH, _REACH), np.exp(-gap)
    odds = np.exp(held)
    under, over = 1 / (1 + odds * has_upper), 1 / (1 + shrink * has_lower / odds)
    apart = np.where(has_upper & has_lower, -np.expm1(-gap), 1.0)
    slope = under - over
    value = np.log(under * over * apart) + slope * (excess - held)
    return value, slope, (1 / apart - over) * stretch
