"""What the families of categories share. A response y is its category's code: 0, 1, 2 and so on."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family


@dataclass(frozen=True)
class Categories(Family):
    """The fit fills in the categories' names, and how many rows each had."""

    levels: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    counts: tuple[float, ...] = field(default=(), kw_only=True, repr=False)

    discrete = composite_mean = True

    @property
    def target(self) -> str:
        return f"{self.categories} categories"

    def with_outcomes(self, levels: Sequence[Any], counts: Array) -> Family:
        return replace(self, levels=tuple(map(str, levels)), counts=tuple(map(float, counts)))

    @abstractmethod
    def probabilities(self, eta: Array, given: Given) -> Array: ...

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return np.sum(
            [each * (code <= y) for code, each in enumerate(self.probabilities(eta, given))], axis=0
        )

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        below = np.cumsum(self.probabilities(eta, given)[:-1], axis=0)
        return np.sum([each < p for each in below], axis=0, dtype=float)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """Those of the code."""
        codes, probabilities = np.arange(len(self.levels)), self.probabilities(eta, given)
        mean = np.tensordot(codes, probabilities, 1)
        return mean, np.maximum(np.tensordot(codes**2, probabilities, 1) - mean**2, 0)
