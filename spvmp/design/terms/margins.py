"""The bases that smooths are built from: open and cyclic cubic splines, and thin plates.

Each has `size` columns, `width` of them non-zero in a row. `parts` gives the coefficients of the constant,
of the straight lines, and of the wiggles, whose roughness is the sum of their squared coefficients.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.design.data.summaries import CACHED_ROWS, MOST_SORTED, Cells, Distinct, Moments
from spvmp.design.expressions.batches import Batch, Scope
from spvmp.design.passes import Learner
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, Margin
from spvmp.linalg.kernels.threads import over_spans
from spvmp.linalg.sparse import bsplines

_SAMPLED_VALUES = 100_000
# Large enough to scramble values a millionth of their range apart, but not their rounding errors.
_SCRAMBLE = 1e4 * np.sqrt(0.3 * np.pi)
_GRID_BITS = 14
# Keeps data on a regular grid off the cells' edges, where rounding would decide their cell.
_GRID_SHIFT = np.sqrt(0.2)
_LLOYD_STEPS = 10
_MOST_UNEVEN = 10
_MOST_BUNCHED = 1e-4


class Parts(NamedTuple):
    constant: Array
    lines: Array
    wiggles: Array


@dataclass(frozen=True)
class Spline:
    """B-splines on `breaks`, in the argument's own units. A cyclic one wraps round from the last break."""

    arguments: tuple[Expr, ...]
    breaks: Array
    pieces: Array
    cyclic: bool

    @property
    def width(self) -> int:
        return 4

    @property
    def size(self) -> int:
        return len(self.breaks) + (-1 if self.cyclic else 2)

    @property
    def bounds(self) -> Array:
        """(arguments, 2): the range beyond which it extrapolates."""
        return np.array([[-np.inf, np.inf]]) if self.cyclic else self.breaks[None, [0, -1]]

    def rows(self, x: Array) -> tuple[Array, Array]:
        if not self.cyclic:
            return bsplines.evaluate(x, self.breaks, self.pieces)
        start, period = self.breaks[0], self.breaks[-1] - self.breaks[0]
        columns, values = bsplines.evaluate(start + (x - start) % period, self.breaks, self.pieces)
        return columns % self.size, values

    def parts(self) -> Parts:
        constant = np.ones((self.size, 1))
        if self.cyclic:
            return Parts(constant, constant[:, :0], bsplines.periodic(self.size))
        unit = (self.breaks - self.breaks[0]) / (self.breaks[-1] - self.breaks[0])
        line = bsplines.identity(bsplines.clamped(unit))[:, None]
        return Parts(constant, np.sqrt(12) * (line - 0.5), bsplines.osullivan(unit))


@dataclass(frozen=True)
class ThinPlate:
    """A plane, and radial functions about `knots`, in coordinates where the data's longest side is 1."""

    arguments: tuple[Expr, ...]
    bounds: Array
    knots: Array
    wiggles: Array

    @property
    def size(self) -> int:
        return len(self.knots)

    @property
    def width(self) -> int:
        return self.size

    def rows(self, *coordinates: Array) -> tuple[Array, Array]:
        points = _unit_box(coordinates, self.bounds)
        values = np.hstack([_plane(points), _radial(points, self.knots) @ self.wiggles])
        return np.broadcast_to(np.arange(self.size, dtype=np.int32), values.shape), values

    def parts(self) -> Parts:
        return Parts(*np.split(np.eye(self.size), [1, 1 + len(self.arguments)], axis=1))


MarginBasis: TypeAlias = Spline | ThinPlate


def learn_margin(
    margin: Margin, k: int, term: str, scope: Scope, notes: list[str], warnings: list[str]
) -> Learner[MarginBasis]:
    """A basis of `k` columns, or fewer if the data has too few distinct values."""
    basis: MarginBasis
    if len(margin.arguments) > 1:
        basis = yield from _learn_thin_plate(margin.arguments, k, term, warnings)
    else:
        basis = yield from _learn_spline(margin, k, term, scope, notes)
        breaks = basis.breaks
        lower, upper = np.interp([0.25, 0.75], np.arange(len(breaks)) / (len(breaks) - 1), breaks)
        if upper - lower < _MOST_BUNCHED * (breaks[-1] - breaks[0]):
            warnings.append(
                f"In {term}, a few values of {margin.arguments[0].text} lie very far beyond the rest, which "
                "costs the curve its precision. Look for a code such as 99999, or smooth the logarithm."
            )
    if margin.k and basis.size < k:
        notes.append(f"{term} has k={basis.size}, not {k}, as its variable has few distinct values.")
    return basis


def _learn_spline(margin: Margin, k: int, term: str, scope: Scope, notes: list[str]) -> Learner[Spline]:
    (argument,) = margin.arguments
    values = yield from _distinct_values(argument)
    if len(values) < 3:
        raise SpvmpError(
            f"{term} needs at least 3 distinct values, and {argument.text} has {len(values)}. "
            f"Use {argument.text} as an ordinary term."
        )
    k = max(min(k, len(values)), 4)
    low, high = _stated_range(margin, scope, term) or (values[0], values[-1])
    if margin.cyclic:
        if margin.period is None and margin.span is None:
            notes.append(
                f"{term} has no period, so its ends meet at the data's range, {high - low:.6g} apart."
            )
        knots = (margin.period or high - low) * np.arange(-3, k + 4) / k
        return Spline(margin.arguments, low + knots[3:-3], bsplines.pieces(knots), cyclic=True)
    if margin.span:
        values = _fill(values, low, high)
    places = np.linspace(0, len(values) - 1, k - 2)
    below = np.minimum(places.astype(int), len(values) - 2)
    breaks = values[below] + (places - below) * (values[below + 1] - values[below])
    return Spline(margin.arguments, breaks, bsplines.pieces(bsplines.clamped(breaks)), cyclic=False)


def _distinct_values(argument: Expr) -> Learner[Array]:
    """Sorted. Of very many, a fair sample and the two ends."""
    count = yield len
    if count > MOST_SORTED:
        extent = yield lambda batch: Moments.of(batch.numbers(argument), None)
    while count > MOST_SORTED and extent.high > extent.low:
        share = _SAMPLED_VALUES / count
        sample = yield partial(_sampled_values, argument, extent, share)
        if len(sample.values) > _SAMPLED_VALUES / 2:
            return sample.merge(Distinct(np.array([extent.low, extent.high]))).values
        count = (len(sample.values) + 1) / share  # the rows repeat their values, and have about this many
    return (yield lambda batch: Distinct.of(batch.numbers(argument))).values


def _sampled_values(argument: Expr, extent: Moments, share: float, batch: Batch) -> Distinct:
    """A value's place in the range decides whether it is taken, so order, repeats and units do not."""
    x = batch.numbers(argument)

    def taken(span: slice) -> Array:
        phase = x[span] - extent.low
        phase *= _SCRAMBLE / (extent.high - extent.low)
        phase += _SCRAMBLE
        phase *= phase  # so that values on a regular grid do not keep step with it
        phase -= np.floor(phase)
        return x[span].compress(phase < share)

    return Distinct.of(np.concatenate(over_spans(taken, x, CACHED_ROWS)))


def _stated_range(margin: Margin, scope: Scope, term: str) -> tuple[float, float] | None:
    if margin.span is None:
        return None
    low, high = (
        float(scope.days(scope.instant(end)) if isinstance(end, str) else end) for end in margin.span
    )
    if not low < high < low + 1e100:
        raise SpvmpError(f"The range of {term} must run from a low value to a higher one.")
    return low, high


def _fill(values: Array, low: float, high: float) -> Array:
    """Values whose quantiles serve a stated range: each end that the data leave empty gets its share."""
    inside = values[(values > low) & (values < high)]
    if len(inside) < 2:
        return np.array([low, high])
    count = 1000
    before, after = (int(count * gap / (high - low)) for gap in (inside[0] - low, high - inside[-1]))
    return np.concatenate(
        [
            np.linspace(low, inside[0], max(before, 1), endpoint=False),
            np.quantile(inside, np.linspace(0, 1, max(count - before - after, 2))),
            np.linspace(high, inside[-1], max(after, 1), endpoint=False)[::-1],
        ]
    )


def _learn_thin_plate(
    arguments: tuple[Expr, ...], k: int, term: str, warnings: list[str]
) -> Learner[ThinPlate]:
    found = yield lambda batch: {node: Moments.of(batch.numbers(node), None) for node in arguments}
    bounds = np.array([[found[node].low, found[node].high] for node in arguments])
    sides = bounds[:, 1] - bounds[:, 0]
    degenerate = SpvmpError(
        f"{term} needs points that spread over an area, not along a line or at a few places. "
        "If its variables have different units, write te() instead."
    )
    if sides.min() == 0:
        raise degenerate
    if sides.max() > _MOST_UNEVEN * sides.min():
        warnings.append(
            f"{term} treats its variables as distances in one unit, but their ranges differ "
            f"{sides.max() / sides.min():,.0f}-fold. If their units differ, write te() instead."
        )
    steps = 2**_GRID_BITS - 1

    def occupied(batch: Batch) -> Cells:
        points = _unit_box([batch.numbers(node) for node in arguments], bounds)
        return Cells.of((points * steps + _GRID_SHIFT).astype(np.int64), _GRID_BITS)

    grid = yield occupied
    if len(grid.cells) < len(arguments) + 2 or np.linalg.eigvalsh(np.cov(grid.cells.T))[0] < 1:
        raise degenerate
    cells = _space_filling(grid.cells, max(k, len(arguments) + 2))
    knots = ((cells + 0.5) * 2 ** (_GRID_BITS - grid.bits) - _GRID_SHIFT) / steps
    # The radial coefficients must be orthogonal to planes for the roughness to be finite.
    allowed = linalg.null_space(_plane(knots).T, rcond=1e-9)
    if allowed.shape[1] != len(knots) - len(arguments) - 1 or not allowed.size:
        raise degenerate
    roughness, directions = np.linalg.eigh(allowed.T @ _radial(knots, knots) @ allowed)
    wiggles = allowed @ directions / np.sqrt(np.maximum(roughness, 1e-14 * roughness[-1]))
    return ThinPlate(arguments, bounds, knots, wiggles)


def _space_filling(cells: Array, count: int) -> Array:
    """Well-spread centres: each the cell farthest from those before it, then moved to its patch's mean."""
    chosen, nearest = [], _squared_distances(cells, np.round(cells.mean(axis=0))[None])[:, 0] + 1
    for step in range(min(count, len(cells))):
        chosen.append(int(nearest.argmax()))
        latest = _squared_distances(cells, cells[chosen[-1:]])[:, 0]
        nearest = np.minimum(nearest, latest) if step else latest
    centres = cells[chosen].astype(float)
    for _ in range(_LLOYD_STEPS):
        patches = _squared_distances(cells, centres).argmin(axis=1)
        sizes = np.bincount(patches, minlength=len(centres))[:, None]
        sums = np.column_stack([np.bincount(patches, axis, len(centres)) for axis in cells.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres


def _unit_box(coordinates: tuple[Array, ...] | list[Array], bounds: Array) -> Array:
    return (np.column_stack(coordinates) - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0]).max()


def _plane(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


def _squared_distances(points: Array, others: Array) -> Array:
    return reduce(np.add, ((points[:, [axis]] - others[:, axis]) ** 2 for axis in range(points.shape[1])))


def _radial(points: Array, knots: Array) -> Array:
    """The functions that minimise squared second derivatives: r² log r in a plane, and -r in space."""
    squares = _squared_distances(points, knots)
    return -np.sqrt(squares) if points.shape[1] == 3 else squares * np.log(np.maximum(squares, 1e-300)) / 2
