"""y is zero with some chance, and otherwise comes from a `base` family.

A row that is not zero adds log(1 - chance) to the base's log density, so its expectations are those of two
separate families, with any closed form that they have.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given, at_rows, by_quadrature
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.binomial import Logistic
from spvmp.families.links import LOGIT

# It stands in for a zero that the base cannot produce, and every continuous base can produce it.
_HARMLESS = 0.5
# Below this standard deviation, the log density is taken to be a parabola in the logit of the chance.
_SHARP = 0.06


@dataclass(frozen=True)
class ZeroMixture(Family):
    """A subclass names its `base` and its `chance`, and takes all else from them."""

    base: ClassVar[Family]
    chance: ClassVar[str]
    # Whether the base has zeros too, so that a zero may have come from either part.
    overlapping: ClassVar[bool]
    composite_mean = True

    def __init_subclass__(cls) -> None:
        if base := vars(cls).get("base"):
            cls.link, cls.links, cls.discrete = base.link, base.links, base.discrete
            cls.declared = *base.declared, FamilyParameter(cls.chance, LOGIT, median=0.3, formula="1")
            cls.atoms = () if base.discrete else (0.0,)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        chance, zero = np.clip(given[self.chance], 1e-300, 1 - 1e-16), y == 0
        y = y if self.overlapping else np.where(zero, 1.0 if self.discrete else _HARMLESS, y)
        value, *slopes = self.base.terms(y, eta, given)
        value = value + self.base.log_constant(y, given)
        if self.overlapping:
            other = (1 - chance) * np.exp(np.minimum(value, 0))
            at_zero, share = np.log(chance + other), np.where(zero, other / (chance + other), 1.0)
        else:
            at_zero, share = np.log(chance), 1.0 * ~zero
        value = np.where(zero, at_zero, value + np.log1p(-chance))
        return value, *(share * each for each in slopes), 1 - share - chance + 0 * value

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        size, k, zero = len(means), 1 + list(predicted).index(self.chance), y == 0
        value, slope, w = np.zeros(len(y)), np.zeros_like(means), np.zeros_like(covariances)
        parameters = np.zeros((2 * (len(self.declared) - len(predicted)), len(y)))

        def at(rows: Array, places: list[int]) -> tuple[Array, Array, Array, Given]:
            m, v = means.take(rows, -1)[places], covariances.take(rows, -1)[np.ix_(places, places)]
            return y[rows], m, v, at_rows(given, rows)

        def put(rows: Array, places: list[int], part: Expected) -> None:
            value[rows] = part.value
            slopes, weights = np.atleast_2d(part.slope), part.w.reshape(len(places), len(places), -1)
            for a, first in enumerate(places):
                slope[first][rows] = slopes[a]
                for b, second in enumerate(places):
                    w[first, second][rows] = weights[a, b]
            for place, each in enumerate(part.parameters):
                parameters[place][rows] = each

        if len(rows := np.flatnonzero(y)):
            places = [j for j in range(size) if j != k]
            if rest := {name: guess for name, guess in predicted.items() if name != self.chance}:
                part = self.base.joint_expectations(*at(rows, places), rest, classic)
            else:
                own, known = y[rows], at_rows(given, rows)
                part = self.base.expectations(own, means[0][rows], covariances[0, 0][rows], known)
                part = part._replace(value=part.value + self.base.log_constant(own, known))
            put(rows, places, part)
        is_sharp = covariances[k, k].max() < _SHARP**2
        if self.overlapping and len(rows := np.flatnonzero(zero)):
            if is_sharp and size == 2:
                put(rows, [0, 1], self._sharp_zeros(*at(rows, [0, 1])))
            else:
                put(
                    rows,
                    [*range(size)],
                    self.by_product_rule(self._zero_terms, *at(rows, [*range(size)]), predicted),
                )
        # What is left is the Bernoulli density of being a zero, or where zeros overlap of not being one.
        outcome = zero * float(not self.overlapping)
        if is_sharp:
            own_value, own_slope = Logistic().terms(outcome, means[k], {})
            own_w = (outcome - own_slope) * (1 - outcome + own_slope)
            own_value -= own_w * covariances[k, k] / 2
        else:
            own_value, own_slope, own_w, _ = Logistic().expectations(outcome, means[k], covariances[k, k], {})
        slope[k] += own_slope
        w[k, k] += own_w
        return Expected(value + own_value, slope, w, tuple(parameters))

    def _zero_terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        """log(odds + the base's chance of zero), which is a zero's log density less log(1 - chance)."""
        log_zero, *slopes = self.base.terms(np.zeros(()), eta, given)
        own = np.exp(log_zero)
        total = own + np.clip(given[self.chance], 1e-300, 1) / np.maximum(1 - given[self.chance], 1e-16)
        share = own / total
        return np.log(total), *(share * each for each in slopes), 1 - share

    def _sharp_zeros(self, y: Array, means: Array, covariances: Array, given: Given) -> Expected:
        """Quadrature over eta alone. The chance's logit is so well known that a parabola serves for it."""

        def terms(y: Array, eta: Array, known: Given) -> tuple[Array, ...]:
            found = self._zero_terms(y, eta, known)
            return *found, found[1] * found[-1]

        known = {**given, self.chance: LOGIT.inverse(means[1])}
        value, slope, w, (*own, extra, square, across, _) = by_quadrature(
            terms, y, means[0], covariances[0, 0], known, 1.0, self.near
        )
        value = value - across * covariances[0, 1] - (square - extra) * covariances[1, 1] / 2
        return Expected(
            value, np.array([slope, extra]), np.array([[w, across], [across, square - extra]]), tuple(own)
        )

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        chance = given[self.chance]
        return np.where(y < 0, 0.0, chance + (1 - chance) * self.base.cdf(y, eta, given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        beyond = (p - given[self.chance]) / np.maximum(1 - given[self.chance], 1e-16)
        return np.where(beyond > 0, self.base.quantile(np.where(beyond > 0, beyond, 0.5), eta, given), 0.0)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        eta = np.broadcast_to(eta, np.broadcast(eta, *given.values()).shape)
        return np.where(rng.random(eta.shape) < given[self.chance], 0.0, self.base.draw(rng, eta, given))

    def mean(self, eta: Array, given: Given) -> Array:
        return (1 - given[self.chance]) * self.base.mean(eta, given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        chance, (mean, variance) = given[self.chance], self.base.moments(eta, given)
        return (1 - chance) * mean, (1 - chance) * (variance + chance * mean**2)

    def invalid(self, y: Array) -> Array:
        return self.base.invalid(y) & (y != 0)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return np.where(y == 0, -1, self.base.open_side(y, trials))

    def near(self, y: Array, given: Given) -> Array:
        return self.base.near(y if self.discrete else np.where(y == 0, _HARMLESS, y), given)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """Zeros are left out: they may say nothing of eta."""
        target, w = self.base.first_site(
            np.where(y == 0, 1 if self.discrete else _HARMLESS, y), centre, given
        )
        return target, w * (y != 0)

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return self.base.is_noiseless(given, guesses)

    def resolution(self, eta: Array, given: Given) -> Any:
        return self.base.resolution(eta, given)
