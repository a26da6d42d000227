"""Low-rank thin-plate splines in two or three variables (Ruppert, Wand and Carroll, 2003, chapter 13)."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.design.data.summaries import Cells, Moments
from spvmp.design.expressions.batches import Batch
from spvmp.design.passes import Learner
from spvmp.design.terms.base import Basis, Context, Parts, Penalised, register
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, Margin
from spvmp.formula.smooths import THIN_PLATE

# By the number of the term's margins.
_DEFAULT_K = {1: 50, 2: 20}
_GRID_BITS = 14
# Keeps data on a regular grid off the cells' edges, where rounding would decide their cell.
_GRID_SHIFT = np.sqrt(0.2)
_LLOYD_STEPS = 10
_MOST_UNEVEN = 10


@register(THIN_PLATE, options=("k",), dimensions=(2, 3))
@dataclass(frozen=True)
class ThinPlate(Basis):
    """A plane, and radial functions about `knots`, in coordinates where the data's longest side is 1."""

    bounds: Array
    knots: Array
    wiggles: Array

    onward = "towards a plane"

    @classmethod
    def learn(cls, margin: Margin, context: Context) -> Learner["ThinPlate"]:
        k = margin.options.get("k") or context.k or _DEFAULT_K[context.n_margins]
        plate = yield from _place_knots(margin.arguments, k, context.term, context.warnings)
        context.note_size(margin, plate.size)
        return plate

    @property
    def extent(self) -> Array:
        return self.bounds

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
        constant, lines, wiggles = np.split(np.eye(self.size), [1, 1 + len(self.arguments)], axis=1)
        return Parts(constant, lines, {"": Penalised(wiggles)})

    def position(self, values: Array, argument: int = 0) -> Array:
        return 10 * values / np.ptp(self.bounds[argument])

    def typical_inputs(self) -> Array:
        return (self.bounds[:, 0] + self.knots * np.ptp(self.bounds, axis=1).max()).T


def _place_knots(arguments: tuple[Expr, ...], k: int, term: str, warnings: list[str]) -> Learner[ThinPlate]:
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
