"""Where each coefficient sits in the structured solve."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.borders import ENTRY_COST, Border


@dataclass(frozen=True)
class Level:
    """A grouping factor that is eliminated. `parents` gives each group's group in the next level."""

    factor: int
    border: Border
    parents: Array | None = None

    @cached_property
    def _families(self) -> sparse.csr_array:
        assert self.parents is not None
        return sparse.csr_array((np.ones(len(self.parents)), (self.parents, np.arange(len(self.parents)))))

    def sum_by_parent(self, stack: Array) -> Array:
        return (self._families @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])


@dataclass(frozen=True)
class Layout:
    """The order of the coefficients: shared ones, factors `kept` in the root, then the `levels`.

    Rows and their cross-products use a sparse *basis*, whose shared coefficients are `transform`
    times the model's. Priors and posteriors use the model's coordinates.

    `shapes` is (groups, effects) for each factor. Levels form chains, each nested from fine to
    coarse. One chain is solved exactly; several are crossed, and solved by partial factorisation.
    """

    transform: Array
    shapes: tuple[tuple[int, int], ...] = ()
    kept: tuple[int, ...] = ()
    levels: tuple[Level, ...] = ()

    @cached_property
    def n_shared(self) -> int:
        return int(self.transform.shape[1])

    @cached_property
    def n_root(self) -> int:
        return self.n_shared + sum(prod(self.shapes[factor]) for factor in self.kept)

    @cached_property
    def n_basis(self) -> int:
        """The root's size in the basis."""
        return self.n_root - self.n_shared + len(self.transform)

    @cached_property
    def size(self) -> int:
        return self.n_shared + sum(map(prod, self.shapes))

    @cached_property
    def chains(self) -> tuple[range, ...]:
        ends = [place + 1 for place, level in enumerate(self.levels) if level.parents is None]
        return tuple(map(range, [0, *ends], ends))

    @cached_property
    def crossings(self) -> tuple[tuple[int, int], ...]:
        """The pairs of levels that lie in different chains."""
        count = len(self.levels)
        return tuple((a, b) for chain in self.chains for a in chain for b in range(chain.stop, count))

    @property
    def n_stored(self) -> int:
        """How many numbers a Gaussian on this layout holds."""
        borders = (level.border for level in self.levels)
        return self.n_basis**2 + sum(prod(each.shape) + each.n_groups * each.width**2 for each in borders)

    @property
    def cost(self) -> float:
        """The operations in one solve, roughly, counted as a border's are. It ranks exact layouts."""
        root = self.n_basis**2 * (ENTRY_COST + self.n_basis)
        return root * max(len(self.chains), 1) + sum(level.border.cost for level in self.levels)

    @cached_property
    def _from_end(self) -> dict[int, int]:
        # Counted from the end, so that one rule serves vectors in the basis and in the model.
        order = [*self.kept, *(level.factor for level in self.levels)][::-1]
        return dict(zip(order, accumulate(prod(self.shapes[factor]) for factor in order), strict=True))

    def validate(self) -> None:
        """Raise `ValueError` if any index would lead a kernel outside its arrays."""
        factors = [*self.kept, *(level.factor for level in self.levels)]
        sound = self.transform.ndim == 2 and sorted(factors) == list(range(len(self.shapes)))
        sound &= all(min(shape) > 0 for shape in self.shapes)
        for place, level in enumerate(self.levels if sound else ()):
            border, (starts, columns) = level.border, level.border.index
            above = [self.levels[each].border for each, _ in self.ancestry(place)]
            sound &= (border.n_groups, border.width) == self.shapes[
                level.factor
            ] and border.n_root == self.n_basis
            sound &= border.n_ancestral == sum(each.width for each in above) and _within(
                columns, self.n_basis
            )
            if len(starts):
                sound &= (starts[0], starts[-1]) == (0, len(columns)) and _within(starts, len(columns) + 1)
                sound &= bool((np.diff(starts) >= 0).all())
            if level.parents is not None:
                sound &= len(level.parents) == border.n_groups and _within(level.parents, above[0].n_groups)
        if not sound:
            raise ValueError("the layout's parts do not match")

    def start_of(self, factor: int) -> int:
        """The place of a factor's first effect among the model's coefficients."""
        return self.size - self._from_end[factor]

    def effects(self, vector: Array, factor: int) -> Array:
        """A factor's part of a vector, as a (groups, effects) view."""
        start = len(vector) - self._from_end[factor]
        return vector[start : start + prod(self.shapes[factor])].reshape(self.shapes[factor])

    def ancestry(self, place: int) -> list[tuple[int, Array]]:
        """For each level above this one: its place, and each group's ancestor in it."""
        lineage: list[tuple[int, Array]] = []
        while (parents := self.levels[place].parents) is not None:
            place += 1
            lineage.append((place, parents[lineage[-1][1]] if lineage else parents))
        return lineage

    def to_basis(self, coefficients: Array) -> Array:
        """Transform along the first axis, leaving any group effects as they are."""
        return _transform_head(self.transform, coefficients)

    def from_basis(self, sums: Array) -> Array:
        """The transpose of `to_basis`, for sums over rows."""
        return _transform_head(self.transform.T, sums)

    def covariance_to_basis(self, covariance: Array) -> Array:
        return _transform_corner(self.transform, covariance)

    def precision_from_basis(self, precision: Array) -> Array:
        return _transform_corner(self.transform.T, precision)


def _within(indices: Array, stop: int) -> bool:
    return indices.ndim == 1 and indices.dtype.kind == "i" and bool(((indices >= 0) & (indices < stop)).all())


def _transform_head(transform: Array, values: Array) -> Array:
    size = transform.shape[1]
    head = transform @ values[:size]
    return head if len(values) == size else np.concatenate([head, values[size:]])


def _transform_corner(transform: Array, symmetric: Array) -> Array:
    old = transform.shape[1]
    top = transform @ symmetric[:old]
    corner = top[:, :old] @ transform.T
    if len(symmetric) == old:
        return corner
    return np.block([[corner, top[:, old:]], [top[:, old:].T, symmetric[old:, old:]]])
