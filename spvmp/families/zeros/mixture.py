"""y is zero with some chance, and otherwise comes from a `base` family.

A row that is not zero adds log(1 - chance) to the base's log density, so its expectations are those of two
separate families, with any closed form that they have.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given, at_rows
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.binomial import Logistic
from spvmp.families.links import LOGIT

# It stands in for a zero that the base cannot produce, and every continuous base can produce it.
_HARMLESS = 0.5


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
        size, k = len(means), 1 + list(predicted).index(self.chance)
        value, slope, w = np.zeros(len(y)), np.zeros_like(means), np.zeros_like(covariances)
        parameters = np.zeros((2 * (len(self.declared) - len(predicted)), len(y)))

        def add(rows: Array, places: list[int], part: Expected) -> None:
            value[rows] += part.value
            slopes, weights = np.atleast_2d(part.slope), part.w.reshape(len(places), len(places), -1)
            for a, first in enumerate(places):
                slope[first, rows] = slopes[a]
                for b, second in enumerate(places):
                    w[first, second, rows] = weights[a, b]
            for place, each in enumerate(part.parameters):
                parameters[place, rows] = each

        zeros, others = np.flatnonzero(y == 0), np.flatnonzero(y)
        if len(rows := others if self.overlapping else np.arange(len(y))):
            is_zero = 1.0 * (y[rows] == 0)
            add(rows, [k], Logistic().expectations(is_zero, means[k, rows], covariances[k, k, rows], {}))
        if len(others):
            places, known = [j for j in range(size) if j != k], at_rows(given, others)
            if rest := {name: guess for name, guess in predicted.items() if name != self.chance}:
                m, v = means[places][:, others], covariances[np.ix_(places, places, others)]
                part = self.base.joint_expectations(y[others], m, v, known, rest, classic)
            else:
                part = self.base.expectations(y[others], means[0, others], covariances[0, 0, others], known)
                value[others] += self.base.log_constant(y[others], known)
            add(others, places, part)
        if self.overlapping and len(zeros):
            m, v, known = means[:, zeros], covariances[..., zeros], at_rows(given, zeros)
            add(zeros, [*range(size)], super().joint_expectations(y[zeros], m, v, known, predicted, classic))
        return Expected(value, slope, w, tuple(parameters))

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
