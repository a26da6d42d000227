"""Responses that are only known to lie between two bounds.

A row is given its "lower" and "upper" bounds, which are equal if it was seen exactly and infinite at an open
end. It may also have an "entry": a value that it had to exceed to be in the data at all. Its y is a finite
value at or between its bounds.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family
from spvmp.families.registry import register_wrapper
from spvmp.families.survival.tails import ABOVE, BELOW, Terms, between, cumulative_hazard, tail

_BOUNDS = "lower", "upper", "entry"
_INHERITED = "name", "link", "support", "composite_mean", "heavy_tailed", "takes_precision", "atoms"


@dataclass(frozen=True)
class Censoring(Family):
    """A family whose rows have bounds."""

    bounds = _BOUNDS

    @abstractmethod
    def cumulative_hazard(self, y: Array, eta: Array, given: Given) -> Array:
        """Minus the log probability of exceeding y, for any y."""

    @abstractmethod
    def hazard(self, y: Array, eta: Array, given: Given) -> Array:
        """The density at y among the rows that reach it."""

    def cdf_range(self, y: Array, eta: Array, given: Given) -> tuple[Array, Array]:
        """Among the rows that exceed this one's entry."""
        if "lower" not in given:
            return super().cdf_range(y, eta, given)
        lower, upper = self._since_entry(eta, given)
        return -np.expm1(-lower), -np.expm1(-upper)

    def further_residuals(self, y: Array, eta: Array, given: Given) -> dict[str, Array]:
        """The martingale residual is 1 less the cumulative hazard at the event, or its mean in the bounds."""
        lower, upper = self._since_entry(eta, given)
        gap = np.clip(upper - lower, 1e-300, 700)
        return {"censored": given["lower"] < given["upper"], "martingale": gap / np.expm1(gap) - lower}

    def _since_entry(self, eta: Array, given: Given) -> list[Array]:
        before = self.cumulative_hazard(given["entry"], eta, given) if "entry" in given else 0.0
        return [self.cumulative_hazard(given[end], eta, given) - before for end in ("lower", "upper")]

    def open_sides(self, y: Array, known: Mapping[str, Array]) -> Array:
        return np.isinf(known["upper"]).astype(int) - np.isinf(known["lower"])


@register_wrapper("censored")
@dataclass(frozen=True)
class Censored(Censoring):
    """Any continuous family. Censoring ties its spread to the effects, so `tied` parameters join them."""

    base: Family
    tied: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        own = map(self.base.parameter, self.base.parameters)
        declared = tuple(replace(each, formula="1") if each.name in self.joint else each for each in own)
        vars(self).update({name: getattr(self.base, name) for name in _INHERITED}, declared=declared)

    def __reduce__(self) -> Any:
        return Censored, (self.base, self.tied)

    @property
    def joint(self) -> tuple[str, ...]:
        return self.tied

    def terms(self, y: Array, eta: Array, given: Given) -> Terms:
        """Of the whole log probability: nothing is left for `log_constant`."""
        arrays = {"y": y, "eta": eta, **given}
        shape = np.broadcast_shapes(*map(np.shape, arrays.values()))
        totals = np.zeros((2 + len(self.declared), *shape))
        for rows, function, bounds, sign in self._parts(given):
            if not rows.any():
                continue
            index, own = _chosen(rows, arrays, shape)
            found = function(*(own[name] for name in bounds), own["eta"], own)
            for total, term in zip(totals, found, strict=True):
                total[index] += sign * term
        return tuple(totals)

    def _parts(self, given: Given) -> Iterator[tuple[Array, Callable[..., Terms], tuple[str, ...], int]]:
        """Some rows, their terms as a function of some of their bounds, and the sign that those take."""
        lower, upper, entry = (np.asarray(given.get(name, -np.inf)) for name in _BOUNDS)
        yield lower == upper, self._exact, ("y",), 1
        if "lower" in given:
            yield np.isinf(upper), partial(tail, self.base, ABOVE), ("lower",), 1
            yield np.isinf(lower), partial(tail, self.base, BELOW), ("upper",), 1
            yield np.isfinite(upper - lower) & (lower < upper), partial(between, self.base), _BOUNDS[:2], 1
        yield np.isfinite(entry), partial(tail, self.base, ABOVE), ("entry",), -1

    def _exact(self, y: Array, eta: Array, given: Given) -> Terms:
        value, *slopes = self.base.terms(y, eta, given)
        return value + self.base.log_constant(y, given), *slopes

    def cumulative_hazard(self, y: Array, eta: Array, given: Given) -> Array:
        outside = np.isinf(y) | self.base.invalid(np.atleast_1d(y))
        value = cumulative_hazard(self.base, np.where(outside, 0.5, y), eta, given)
        return np.where(outside, np.where(y > 0, np.inf, 0.0), value) if outside.any() else value

    def hazard(self, y: Array, eta: Array, given: Given) -> Array:
        y = np.where(self.base.invalid(np.atleast_1d(y)), np.finfo(float).tiny, y)
        with np.errstate(over="ignore"):
            return np.exp(self.base.log_density(y, eta, given) + self.cumulative_hazard(y, eta, given))

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        return self.base.first_site(y, centre, given)

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        return replace(self, base=self.base.adapted(mean, sd, stated))

    # The rest is the base family's.

    @property
    def label(self) -> str:
        return self.base.label

    @property
    def edges(self) -> tuple[float, float]:
        return self.base.edges

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return self.base.cdf(y, eta, given)

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return self.base.quantile(p, eta, given)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return self.base.draw(rng, eta, given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return self.base.moments(eta, given)

    def invalid(self, y: Array) -> Array:
        return self.base.invalid(y)

    def transformed(self, y: Array) -> Array:
        return self.base.transformed(y)

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return self.base.centre_and_unit(mean, sd)

    def near(self, y: Array, given: Given) -> Array:
        return self.base.near(y, given)

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return self.base.is_noiseless(given, guesses)

    def width(self, given: Given) -> Any:
        return self.base.width(given)


def _chosen(rows: Array, arrays: Given, shape: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
    """Where some rows lie in an array of this `shape`, and their part of `arrays` that broadcast to it."""
    if rows.all():
        return ..., dict(arrays)
    if rows.ndim == 1:  # as in fitting, where the nodes of a quadrature need not be written out
        index = ..., np.flatnonzero(rows)
        return index, {
            name: each[index] if np.shape(each)[-1:] == rows.shape else each for name, each in arrays.items()
        }
    whole = np.broadcast_to(rows, shape)
    return whole, {name: np.broadcast_to(each, shape)[whole] for name, each in arrays.items()}
