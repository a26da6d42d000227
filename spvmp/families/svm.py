"""The support vector machine's hinge loss as a pseudo-likelihood (Luts and Ormerod, 2014).

With s = ±1 for the two classes, ℓ = -2 max(0, 1 - sη), whose expectations are exact. η is a score, and its
sign is the predicted class. Nothing here is a probability.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spvmp.arrays import Array
from spvmp.distributions.quadrature import LEAST_SD, Expected, Given
from spvmp.families.base import WithoutDistribution
from spvmp.families.links import IDENTITY
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class SupportVectorMachine(WithoutDistribution):
    name = "svm"
    link = IDENTITY
    support = "0 or 1"
    binary = True
    true_density = False
    instead = 'Its score is predict(), whose sign is the class. For probabilities use family="logistic".'

    @property
    def target(self) -> str:
        return "score"

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, 1.0

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        sign = 2 * y - 1
        shortfall = np.maximum(1 - sign * eta, 0)
        return -2 * shortfall, 2 * sign * (shortfall > 0)

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        sign, sd = 2 * y - 1, np.maximum(np.sqrt(variance), LEAST_SD)
        z = (1 - sign * mean) / sd
        chance, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return Expected(-2 * sd * (z * chance + density), 2 * sign * chance, 2 * density / sd)

    def invalid(self, y: Array) -> Array:
        return (y != 0) & (y != 1)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return (2 * y - 1).astype(int)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        return 2 * y - 1, np.ones(len(y))
