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

_MOST_LOG = 600.0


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
        links, share = [eta, *(given[name] for name in self.parameters)], 1 / total
        chosen = reduce(add, [(y == code) * each for code, each in enumerate(links, 1)][::-1], -peak)
        return chosen - np.log(total), *((y == code) - each * share for code, each in enumerate(odds, 1))

    def near(self, y: Array, given: Given) -> Array:
        return np.log(self.counts[1] / self.counts[0]) + 1.0 * (y == 1) - 1.0 * (y == 0)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        return np.where(y == np.arange(len(self.levels))[:, None], 1, -1)

    def _odds(self, eta: Array, given: Given) -> tuple[list[Array], Array, Any]:
        """Each category's odds and their total, all over a divisor that stops overflow, and its log."""
        links: list[Any] = [0.0, eta, *(given[name] for name in self.parameters)]
        peak: Any = 0.0
        if max(np.max(each, initial=0) for each in links) > _MOST_LOG:
            peak = reduce(np.maximum, links)
            links = [each - peak for each in links]
        odds = [np.exp(each) for each in links]
        # Under a product rule the later predictors take fewer values, so they are added first.
        return odds, reduce(add, [odds[0], *odds[:0:-1]]), peak


def _name(level: str) -> str:
    """A level may be called as a scale or the first predictor is."""
    return f"`{level}`" if level in ("mean", "link", "response", "trials") else level
