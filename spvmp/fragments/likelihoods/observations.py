"""Rows of data, as the likelihood fragments see them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.sparse.joint_rows import JointRows
from spvmp.linalg.sparse.rows import Rows

Sums = TypeVar("Sums")


class Totals(tuple[Any, ...]):
    """Several sums from one pass. They add item by item."""

    def __add__(self, other: Any) -> "Totals":
        return Totals(mine + theirs for mine, theirs in zip(self, other, strict=True))


class RowSource(Protocol):
    """Rows in one or more parts, which need not be in one place. A fragment sees only totals over them."""

    def __len__(self) -> int: ...

    def total(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        """One pass: the sum, by `+`, of `function(part, *arguments)` over the parts' `Observations`.

        The function and its arguments may be sent to other processes, so neither may hold a fragment.
        """


class Runs(NamedTuple):
    """Rows in order of group: each of `groups` has `counts` of them, from its place in `starts`."""

    groups: Array
    counts: Array
    starts: Array
    rows: Array


@dataclass(frozen=True)
class Observations:
    """Rows in memory: the response, and the design matrix and offsets of one linear predictor or several.

    A row counts `weights` times. `extras` holds the rest of its response, such as the "trials" of a count.
    """

    response: Array
    rows: Rows | JointRows
    offsets: Array | float = 0.0  # (predictors, rows) if there are several
    weights: Array | None = None
    extras: Mapping[str, Array] = field(default_factory=dict)
    gram: Array | None = None  # the root of the weighted C'C, if it is known already
    counts: Array | None = None  # how many rows each one pools
    scatter: Array | None = None  # and the variance of the linear predictor among them

    def __len__(self) -> int:
        return len(self.response)

    @property
    def first(self) -> Rows:
        """The first predictor's rows."""
        return self.rows.parts[0] if isinstance(self.rows, JointRows) else self.rows

    @cached_property
    def finest_effects(self) -> tuple[int, Array]:
        """The predictor that the finest eliminated level enters, and that level's columns in it."""
        parts = self.rows.parts if isinstance(self.rows, JointRows) else [self.rows]
        place = int(np.argmax([part.levels[0].effects.any() for part in parts]))
        return place, parts[place].levels[0].effects

    @cached_property
    def by_group(self) -> Runs:
        """The rows by their groups in the finest eliminated level."""
        codes = self.first.levels[0].codes
        counts = np.bincount(codes)
        groups = np.flatnonzero(counts)
        starts = np.cumsum(counts) - counts
        return Runs(groups, counts[groups], starts[groups], np.argsort(codes, kind="stable"))

    def total(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        return function(self, *arguments)

    def moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]:
        """The mean and variance of each row of Cθ, or with several predictors its means and covariances."""
        means, variances = self.rows.moments(gaussian)
        return means, variances if self.scatter is None else variances + self.scatter

    def weigh(self, values: Array, index: slice | Array = slice(None)) -> Array:
        """Values for the rows at `index`, along the last axis, times those rows' weights."""
        return values if self.weights is None else values * self.weights[index]

    def known(self, index: slice | Array = slice(None)) -> dict[str, Array]:
        """What a family is given about these rows besides the response."""
        return {name: values[index] for name, values in self.extras.items()}


@dataclass(frozen=True)
class SeveralParts:
    """Rows in memory that are not alike enough to share their arrays."""

    parts: tuple[Observations, ...]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def total(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        return reduce(add, (function(part, *arguments) for part in self.parts))


def weighted_quantile(values: Array, weights: Array | None, probability: float) -> float:
    """The same as if each value were repeated by its weight."""
    if weights is None:
        place = int(probability * len(values))
        return float(np.partition(values, place)[place])
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[below.searchsorted(probability * below[-1], "right")]])
