"""The border of a level: what ties each group's effects to its ancestors' and to the root.

A border's numbers are a plain array, and these classes say how to read it. Both store the
(groups x effects, columns) matrix row by row: one whole, the other only where rows of data put
something, as when factors are crossed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.kernels import blocks, tall
from spvmp.linalg.kernels.compiled import Kernel
from spvmp.linalg.kernels.threads import in_threads, spans

# Operations are counted in multiplications of a dense factorisation. Other kinds weigh more: the passes over
# each stored entry, and the multiplications in a tall product, in a small block and through an index.
ENTRY_COST, _TALL_COST, _BLOCK_COST, _INDEXED_COST = 400, 8, 40, 120


@dataclass(frozen=True)
class DenseBorder:
    """Numbers of shape (groups, effects, ancestors' effects + root columns)."""

    n_groups: int
    width: int
    n_ancestral: int
    n_root: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_groups, self.width, self.n_ancestral + self.n_root

    @property
    def cost(self) -> float:
        """The operations that one solve spends here, roughly."""
        return (
            self.n_groups
            * self.width
            * self.shape[2]
            * (ENTRY_COST + _TALL_COST * self.shape[2] + _BLOCK_COST * self.width)
        )

    @property
    def index(self) -> tuple[Array, Array]:
        return np.empty(0, np.int64), np.empty(0, np.int32)

    def to_root(self, values: Array) -> Array:
        """The (groups x effects, root columns) matrix."""
        return values.reshape(self.n_groups * self.width, -1)[:, self.n_ancestral :]

    def scaled(self, factors: Array, values: Array, scale: float = 1.0) -> Array:
        """Each group's border with `scale * factors[g]` applied on the left."""
        return blocks.multiply(factors, values, scale)

    def add_gram(self, root: Array, left: Array, right: Array) -> None:
        root += tall.gram(self.to_root(left), self.to_root(right))

    def times_root(self, values: Array, matrix: Array) -> Array:
        """The root columns times a symmetric matrix."""
        return tall.times(self.to_root(values), matrix).reshape(self.n_groups, self.width, -1)

    def from_root(self, values: Array, vector: Array) -> Array:
        """The root columns times a vector: (groups, effects)."""
        return tall.times(self.to_root(values), vector[:, None]).reshape(self.n_groups, self.width)

    def onto_root(self, values: Array, effects: Array) -> Array:
        """The transpose of `from_root`."""
        return effects.ravel() @ self.to_root(values)

    def inner(self, left: Array, right: Array) -> Array:
        return blocks.multiply_transposed(left, right)


@dataclass(frozen=True)
class SparseBorder:
    """Group g touches the sorted root columns `columns[starts[g]:starts[g + 1]]`, and has no ancestors."""

    width: int
    n_root: int
    starts: Array
    columns: Array

    @property
    def n_groups(self) -> int:
        return len(self.starts) - 1

    @property
    def n_ancestral(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.columns) * self.width,)

    @property
    def cost(self) -> float:
        lengths = np.diff(self.starts).astype(float)
        return float(self.width * (_INDEXED_COST * lengths @ lengths + 2 * ENTRY_COST * lengths.sum()))

    @property
    def index(self) -> tuple[Array, Array]:
        return self.starts, self.columns

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        shape = self.n_groups, self.n_root
        by_group = sparse.csr_array((np.ones(len(self.columns), bool), self.columns, self.starts), shape)
        return by_group[np.repeat(np.arange(self.n_groups), self.width)]

    def to_root(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self._pattern.indices, self._pattern.indptr), self._pattern.shape)

    def from_root(self, values: Array, vector: Array) -> Array:
        return (self.to_root(values) @ vector).reshape(self.n_groups, self.width)

    def onto_root(self, values: Array, effects: Array) -> Array:
        return effects.ravel() @ self.to_root(values)

    def scaled(self, factors: Array, values: Array, scale: float = 1.0) -> Array:
        products = np.zeros(self.shape)
        _scale(self.starts, scale * factors, values, products)
        return products

    def add_gram(self, root: Array, left: Array, right: Array) -> None:
        # Each task owns a band of the root's rows, so no two write to one place.
        def band(span: slice) -> None:
            _add_gram(*self.index, self.width, left, right, span.start, span.stop, root)

        in_threads(band, spans(self.n_root, 600))

    def times_root(self, values: Array, matrix: Array) -> Array:
        products = np.empty(self.shape)

        def some_groups(span: slice) -> None:
            _times_root(*self.index, self.width, values, matrix, span.start, span.stop, products)

        in_threads(some_groups, spans(self.n_groups, max(500, self.n_groups // 16)))
        return products

    def inner(self, left: Array, right: Array) -> Array:
        products = np.empty((self.n_groups, self.width, self.width))
        _inner(self.starts, left, right, products)
        return products


Border = DenseBorder | SparseBorder


@Kernel
def _scale(starts: Array, factors: Array, values: Array, products: Array) -> None:
    count, width, _ = factors.shape
    for g in range(count):
        first, length = starts[g] * width, starts[g + 1] - starts[g]
        for a in range(width):
            for b in range(width):
                for j in range(length):
                    products[first + a * length + j] += factors[g, a, b] * values[first + b * length + j]


@Kernel
def _add_gram(
    starts: Array, columns: Array, width: int, left: Array, right: Array, low: int, high: int, root: Array
) -> None:
    for g in range(len(starts) - 1):
        touched = columns[starts[g] : starts[g + 1]]
        length = len(touched)
        for a in range(width):
            first = starts[g] * width + a * length
            values = right[first : first + length]
            for i in range(length):
                if low <= touched[i] < high:
                    row, factor = root[touched[i]], left[first + i]
                    for j in range(length):
                        row[np.uint32(touched[j])] += factor * values[j]


@Kernel
def _times_root(
    starts: Array, columns: Array, width: int, left: Array, matrix: Array, low: int, high: int, out: Array
) -> None:
    for g in range(low, high):
        touched = columns[starts[g] : starts[g + 1]]
        length = len(touched)
        for a in range(width):
            first = starts[g] * width + a * length
            values = left[first : first + length]
            for i in range(length):
                row, total = matrix[touched[i]], 0.0
                for j in range(length):
                    total += row[np.uint32(touched[j])] * values[j]
                out[first + i] = total


@Kernel
def _inner(starts: Array, left: Array, right: Array, products: Array) -> None:
    count, width, _ = products.shape
    for g in range(count):
        first, length = starts[g] * width, starts[g + 1] - starts[g]
        for a in range(width):
            for b in range(width):
                total = 0.0
                for j in range(length):
                    total += left[first + a * length + j] * right[first + b * length + j]
                products[g, a, b] = total
