"""Unordered categories. Each after the first has a predictor: its log odds against the first."""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import FamilyParameter
from spvmp.families.categories.base import Categories
from spvmp.families.links import IDENTITY, LOGIT
from spvmp.families.registry import register


@register
@dataclass(frozen=True)
class Categorical(Categories):
    name, link, categories = "categorical", LOGIT, "unordered"

    @cached_property
    def declared(self) -> tuple[FamilyParameter, ...]:  # type: ignore[override]
        pairs = zip(self.levels[2:], self.counts[2:], strict=True)
        return tuple(
            FamilyParameter(_name(level), IDENTITY, np.log(count / self.counts[0]), formula="=")
            for level, count in pairs
        )

    @property
    def first_predictor(self) -> str:
        return _name(self.levels[1])

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(self.counts[1] / self.counts[0])), 1.0

    def probabilities(self, eta: Array, given: Given) -> Array:
        odds, total, _ = self._odds(eta, given)
        return np.array([each / total for each in odds])

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        (_, *odds), total, peak = self._odds(eta, given)
        links = [eta, *(given[name] for name in self.parameters)]
        chosen: Any = sum(np.where(y == code, each, 0) for code, each in enumerate(links, 1))
        slopes = [(y == code) - each / total for code, each in enumerate(odds, 1)]
        return chosen - peak - np.log(total), *slopes

    def near(self, y: Array, given: Given) -> Array:
        return np.log(self.counts[1] / self.counts[0]) + 1.0 * (y == 1) - 1.0 * (y == 0)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return np.where(y == 1, 1, -1)

    def _odds(self, eta: Array, given: Given) -> tuple[list[Array], Array, Array]:
        """Each category's odds and their total, all over the largest, and the log of that."""
        links: list[Any] = [0.0, eta, *(given[name] for name in self.parameters)]
        peak = reduce(np.maximum, links)
        odds = [np.exp(each - peak) for each in links]
        return odds, reduce(add, odds), peak


def _name(level: str) -> str:
    """A level may be called as a scale or the first predictor is."""
    return f"`{level}`" if level in ("mean", "link", "response", "trials") else level
