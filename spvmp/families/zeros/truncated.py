"""Counts that are known not to be zero. η still describes the mean before truncation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family
from spvmp.families.poisson import Counts

# Below this eta every count is 1 to within 1e-10, and the chance of any count at all would lose its digits.
_LEAST_ETA = -25.0


@dataclass(frozen=True)
class Truncated(Counts):
    whole: Family

    def __post_init__(self) -> None:
        vars(self).update(declared=self.whole.declared)

    def _log_zero(self, eta: Array, given: Given) -> tuple[Array, ...]:
        """The log probability of zero, which has no constant in a family of counts, and its slopes."""
        return self.whole.terms(np.zeros(()), eta, given)

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        bounded = np.maximum(eta, _LEAST_ETA)
        value, *slopes = self.whole.terms(y, bounded, given)
        log_zero, *zero_slopes = self._log_zero(bounded, given)
        kept = -np.expm1(log_zero)
        odds = np.exp(log_zero) / kept
        slopes = [each + odds * at_zero for each, at_zero in zip(slopes, zero_slopes, strict=True)]
        return value - np.log(kept) + (y - 1) * (eta - bounded), *slopes

    def log_constant(self, y: Array, given: Given) -> Any:
        return self.whole.log_constant(y, given)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        eta = np.maximum(eta, _LEAST_ETA)
        beyond = (1 - self.whole.cdf(y, eta, given)) / -np.expm1(self._log_zero(eta, given)[0])
        return np.where(y < 1, 0.0, np.clip(1 - beyond, 0, 1))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        eta = np.maximum(eta, _LEAST_ETA)
        beyond = (1 - p) * -np.expm1(self._log_zero(eta, given)[0])
        return np.maximum(self.whole.quantile(1 - np.maximum(beyond, 1e-15), eta, given), 1)

    def mean(self, eta: Array, given: Given) -> Array:
        return self.moments(eta, given)[0]

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        eta = np.maximum(eta, _LEAST_ETA)
        (mean, variance), log_zero = self.whole.moments(eta, given), self._log_zero(eta, given)[0]
        kept = -np.expm1(log_zero)
        return mean / kept, np.maximum(variance / kept - (mean / kept) ** 2 * np.exp(log_zero), 0)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return -(y == 1).astype(int)

    def near(self, y: Array, given: Given) -> Array:
        return np.log(np.maximum(y - 0.5, 0.5))

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        return self.whole.first_site(y, centre, given)
