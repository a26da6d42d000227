"""Summaries of rows. Merged, they are the summary of all the rows, however those were split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from spvmp.arrays import Array
from spvmp.design.data.values import Labels, as_labels, cross, locate
from spvmp.linalg.kernels.threads import over_spans

# Few enough rows to stay in the processor's cache.
CACHED_ROWS = 32_768
# Up to this many values, sorting them all is the quickest way to the distinct ones.
MOST_SORTED = 200_000
MOST_CODES = 100
_MOST_CELLS = 4096
_WELL_APART = 1e-2


@dataclass(frozen=True)
class Moments:
    """The range, total weight, mean and variance of some numbers."""

    low: float
    high: float
    weight: float
    mean: float
    variance: float

    @staticmethod
    def of(x: Array, mass: Array | None) -> "Moments":
        def of_some(span: slice) -> Moments:
            return Moments._of(x[span], None if mass is None else mass[span])

        return reduce(Moments.merge, over_spans(of_some, x, CACHED_ROWS))

    @staticmethod
    def _of(x: Array, mass: Array | None) -> "Moments":
        weight = float(len(x) if mass is None else mass.sum())
        mean = float((x.sum() if mass is None else mass @ x) / weight)
        departures = x - mean
        squares = departures @ (departures if mass is None else mass * departures)
        return Moments(float(x.min()), float(x.max()), weight, mean, float(squares / weight))

    def merge(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Moments(low, high, weight, self.mean + share * gap, variance)


@dataclass(frozen=True)
class Tally:
    """The combinations of levels that occur, in order, with their weights.

    `orders` holds each part's stated order of levels, or None where they are sorted.
    """

    keys: tuple[Array, ...]
    weights: Array
    orders: tuple[Array | None, ...]

    @staticmethod
    def of(parts: Sequence[Labels], mass: Array | None) -> "Tally":
        codes, keys = cross(parts)
        orders = tuple(part.levels if part.stated else None for part in parts)
        return Tally(keys, np.bincount(codes, mass).astype(float), orders)

    @property
    def levels(self) -> Array:
        return self.keys[0]

    def merge(self, other: "Tally") -> "Tally":
        parts = []
        for mine, theirs, order, their_order in zip(
            self.keys, other.keys, self.orders, other.orders, strict=True
        ):
            part = as_labels(np.concatenate([mine, theirs]))
            if order is not None and their_order is not None and np.array_equal(order, their_order):
                part = Labels(locate([part.levels], [order], "A factor")[part.codes], order, stated=True)
            parts.append(part)
        return Tally.of(parts, np.concatenate([self.weights, other.weights]))


@dataclass(frozen=True)
class Distinct:
    """The distinct values, sorted."""

    values: Array

    @staticmethod
    def of(x: Array) -> "Distinct":
        ordered = np.sort(x if len(x) <= MOST_SORTED else pd.unique(x))
        # Values that differ only by rounding, like 0.3 and 0.1 + 0.2, are one value.
        repeats = np.diff(ordered) <= 4 * np.finfo(float).eps * np.abs(ordered[1:])
        return Distinct(ordered[np.append(True, ~repeats)] if repeats.any() else ordered)

    def merge(self, other: "Distinct") -> "Distinct":
        return Distinct.of(np.concatenate([self.values, other.values]))


@dataclass(frozen=True)
class Codes:
    """Whether some numbers are all whole, and a `tally` of them unless they are too many."""

    whole: bool
    rows: int
    tally: Tally | None

    @staticmethod
    def of(x: Array, mass: Array | None) -> "Codes":
        few = len(pd.unique(x[:CACHED_ROWS])) <= MOST_CODES
        tally = Tally.of([as_labels(x)], mass) if few else None
        return Codes(bool((x == np.round(x)).all()), len(x), tally)._limited()

    def merge(self, other: "Codes") -> "Codes":
        tally = self.tally.merge(other.tally) if self.tally and other.tally else None
        return Codes(self.whole and other.whole, self.rows + other.rows, tally)._limited()

    def _limited(self) -> "Codes":
        return replace(self, tally=None) if self.tally and len(self.tally.levels) > MOST_CODES else self


@dataclass(frozen=True)
class Triangle:
    """R, with R'R the weighted cross-products of some columns. Unlike those, it keeps their precision."""

    root: Array

    @staticmethod
    def of(columns: Sequence[Array], mass: Array | None) -> "Triangle":
        def of_some(span: slice) -> Triangle:
            rows = np.stack([column[span] for column in columns])
            return Triangle._reduce((rows if mass is None else rows * np.sqrt(mass[span])).T)

        return reduce(Triangle.merge, over_spans(of_some, columns[0], CACHED_ROWS))

    def merge(self, other: "Triangle") -> "Triangle":
        return Triangle._reduce(np.vstack([self.root, other.root]))

    @staticmethod
    def _reduce(rows: Array) -> "Triangle":
        # BLAS is slow on a few long columns.
        products = np.array([[a @ b for b in rows.T] for a in rows.T]) if rows.shape[1] < 6 else rows.T @ rows
        # Far quicker than QR, and as good unless the columns are close to collinear.
        root, failed = lapack.dpotrf(products)
        if not failed and (root.diagonal() ** 2 > _WELL_APART * products.diagonal() + 1e-200).all():
            return Triangle(root)
        root = np.zeros((rows.shape[1],) * 2)
        root[: len(rows)] = np.linalg.qr(rows, mode="r")
        return Triangle(root * np.where(root.diagonal() < 0, -1, 1)[:, None])


@dataclass(frozen=True)
class Cells:
    """The occupied cells of a grid with 2**bits to a side: the finest that has few enough of them."""

    cells: Array
    bits: int

    @staticmethod
    def of(cells: Array, bits: int) -> "Cells":
        while True:
            shape = (2**bits,) * cells.shape[1]
            occupied = Distinct.of(np.ravel_multi_index(tuple(cells.T), shape)).values
            cells = np.column_stack(np.unravel_index(occupied, shape))
            if len(cells) <= _MOST_CELLS:
                return Cells(cells, bits)
            cells, bits = cells >> 1, bits - 1

    def merge(self, other: "Cells") -> "Cells":
        bits = min(self.bits, other.bits)
        return Cells.of(np.vstack([each.cells >> (each.bits - bits) for each in (self, other)]), bits)
