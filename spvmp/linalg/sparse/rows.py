"""A design matrix C arranged for one layout, and the two passes over it that every likelihood needs."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.borders import DenseBorder
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.kernels import row_kernels
from spvmp.linalg.kernels.blocks import COMPILED_GROUPS
from spvmp.linalg.kernels.compiled import extent
from spvmp.linalg.kernels.threads import in_threads, spans, thread_count
from spvmp.linalg.sparse.sparse_rows import SparseRows

# NumPy serves small problems, so that they never wait for a compiler.
_MOST_NUMPY_ROWS = 20_000
_MOST_NUMPY_ELEMENTS = 4_000_000
_TASK_ROWS = 65_536
_MOST_UNROLLED = 24
# The most numbers held by the tasks' private copies of the root.
_MOST_ROOT_COPIES = 4_000_000


class LevelRows(NamedTuple):
    codes: Array
    effects: Array
    ancestral: Array  # (rows, ancestors' effects)

    def matrix(self, n_groups: int) -> sparse.csr_array:
        """These rows' (rows, groups x effects) part of C."""
        width = self.effects.shape[1]
        columns = np.maximum(self.codes, 0)[:, None].astype(np.int64) * width + np.arange(width)
        values = self.effects * (self.codes >= 0)[:, None]
        return _compressed(columns, values, n_groups * width)


class Rows(ABC):
    """Rows whose root part includes the kept factors. Make them with `arrange`."""

    def __init__(self, layout: Layout, rows: SparseRows) -> None:
        self.layout = layout
        columns, values = [rows.columns], [rows.values]
        for factor in layout.kept:
            part = rows.groups[factor]
            width, start = part.values.shape[1], layout.start_of(factor) + layout.n_basis - layout.n_root
            columns.append(start + np.maximum(part.codes, 0)[:, None] * width + np.arange(width))
            values.append(part.values * (part.codes >= 0)[:, None])
        self.columns = _contiguous(np.hstack(columns) if layout.kept else rows.columns, np.int32)
        self.values = _contiguous(np.hstack(values) if layout.kept else rows.values, float)
        self.levels = tuple(_level_rows(layout, place, rows) for place in range(len(layout.levels)))

    def __len__(self) -> int:
        return len(self.values)

    def moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]:
        """The mean and variance of each row of Cθ."""
        means, variances = self._moments(gaussian)
        return means, np.maximum(variances, 0, out=variances)

    def cross_products(self, w: Array, h: Array, root: Array | None = None) -> CrossProducts:
        """C'h and C'WC, with W = diag(w). The `root` of C'WC may be given if it is known."""
        layout = self.layout
        linear = np.zeros(layout.size + layout.n_basis - layout.n_root)
        if root is None:
            root = self._root_products(w, h, linear[: layout.n_basis])
        else:
            linear[: layout.n_basis] = self._root_sums(h)
        by_level = [
            self._level_products(place, w, h, layout.effects(linear, level.factor))
            for place, level in enumerate(layout.levels)
        ]
        crossings = tuple(
            (self.level_matrices[a].T @ self.level_matrices[b].multiply(w[:, None])).tocsr()
            for a, b in layout.crossings
        )
        own, borders = (tuple(each[side] for each in by_level) for side in (0, 1))
        return CrossProducts(linear, root, own, borders, crossings)

    @cached_property
    def root_matrix(self) -> sparse.csr_array:
        return _compressed(self.columns, self.values, self.layout.n_basis)

    @cached_property
    def level_matrices(self) -> list[sparse.csr_array]:
        pairs = zip(self.levels, self.layout.levels, strict=True)
        return [rows.matrix(level.border.n_groups) for rows, level in pairs]

    @abstractmethod
    def _moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]: ...

    @abstractmethod
    def _root_sums(self, h: Array) -> Array: ...

    @abstractmethod
    def _root_products(self, w: Array, h: Array, linear: Array) -> Array: ...

    @abstractmethod
    def _level_products(self, place: int, w: Array, h: Array, linear: Array) -> tuple[Array, Array]: ...


class NumpyRows(Rows):
    """A few rows, with the root's columns written out for BLAS."""

    @cached_property
    def _root(self) -> Array:
        count, size = len(self), self.layout.n_basis
        places = self.columns + size * np.arange(count)[:, None]
        return (
            np.bincount(places.ravel(), self.values.ravel(), count * size).reshape(count, size).astype(float)
        )

    @cached_property
    def _partners(self) -> list[Array]:
        """For each level, every column that its effects meet: their own, the ancestors' and the root's."""
        return [np.hstack([level.effects, level.ancestral, self._root]) for level in self.levels]

    @cached_property
    def _transposes(self) -> list[sparse.csr_array]:
        return [matrix.T.tocsr() for matrix in self.level_matrices]

    def _moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]:
        means = self._root @ gaussian.basis_mean[: self.layout.n_basis]
        variances = np.einsum("ij,ij->i", self._root @ gaussian.basis_covariance, self._root)
        for place, level in enumerate(self.layout.levels):
            matrix, (own, border) = self.level_matrices[place], gaussian.level_covariances[place]
            means += matrix @ self.layout.effects(gaussian.mean, level.factor).ravel()
            covariances = np.concatenate([own, 2 * border], axis=2).reshape(matrix.shape[1], -1)
            variances += np.einsum("ij,ij->i", matrix @ covariances, self._partners[place])
        return means, variances

    def _root_sums(self, h: Array) -> Array:
        return h @ self._root

    def _root_products(self, w: Array, h: Array, linear: Array) -> Array:
        linear += self._root_sums(h)
        return (self._root.T * w) @ self._root

    def _level_products(self, place: int, w: Array, h: Array, linear: Array) -> tuple[Array, Array]:
        linear += (self._transposes[place] @ h).reshape(linear.shape)
        sums = (self._transposes[place] @ (w[:, None] * self._partners[place])).reshape(*linear.shape, -1)
        width = linear.shape[1]
        return sums[:, :, :width].copy(), sums[:, :, width:].copy()


class CompiledRows(Rows):
    """Any number of rows, kept sparse. The sums do not depend on the number of threads."""

    def _moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]:
        means, variances = np.empty(len(self)), np.empty(len(self))
        root = gaussian.basis_mean, gaussian.basis_covariance
        levels = [
            (*level.border.index, self.layout.effects(gaussian.mean, level.factor), own, border.ravel())
            for level, (own, border) in zip(self.layout.levels, gaussian.level_covariances, strict=True)
        ]
        anchors = gaussian.basis_anchors

        def some_rows(span: slice) -> None:
            shared, out = self._shared(span), (means[span], variances[span])
            row_kernels.root_moments(*shared, *root, *out)
            for place, rows in enumerate(self.levels):
                fallback = gaussian.slopes[place].ravel(), anchors[place]
                own = (each[span] for each in rows)
                row_kernels.add_level_moments(
                    *shared, extent(rows.effects.shape[1]), *own, *levels[place], *fallback, *out
                )

        in_threads(some_rows, spans(len(self), _TASK_ROWS))
        return means, variances

    def _root_sums(self, h: Array) -> Array:
        def some_rows(span: slice) -> Array:
            sums = np.zeros(self.layout.n_basis)
            row_kernels.add_root_sums(*self._shared(span), h[span], sums)
            return sums

        return np.sum(in_threads(some_rows, spans(len(self), _TASK_ROWS)), axis=0)

    def _root_products(self, w: Array, h: Array, linear: Array) -> Array:
        size = self.layout.n_basis

        def some_rows(span: slice) -> tuple[Array, Array]:
            sums = np.zeros((size, size)), np.zeros(size)
            row_kernels.add_root_products(*self._shared(span), w[span], h[span], *sums)
            return sums

        task_rows = max(_TASK_ROWS, len(self) * size**2 // _MOST_ROOT_COPIES)
        halves, linears = zip(*in_threads(some_rows, spans(len(self), task_rows)), strict=True)
        linear += sum(linears)
        half = sum(halves[1:], halves[0])
        return np.add(half, half.T, order="C")

    def _level_products(self, place: int, w: Array, h: Array, linear: Array) -> tuple[Array, Array]:
        border = self.layout.levels[place].border
        own, values = np.zeros((*linear.shape, border.width)), np.zeros(border.shape)
        sums = *border.index, own, values.ravel(), linear

        # Each task scans all the codes for its own groups, so the rows need no sorting and no locks.
        def some_groups(groups: slice) -> None:
            for span in spans(len(self), _TASK_ROWS):
                rows = *self._shared(span), extent(border.width), *(each[span] for each in self.levels[place])
                row_kernels.add_level_products(*rows, w[span], h[span], groups.start, groups.stop, *sums)

        in_threads(some_groups, spans(border.n_groups, -(-border.n_groups // thread_count())))
        return own, values

    def _shared(self, span: slice) -> tuple[Array, Array, Sized]:
        return self.columns[span], self.values[span], extent(self.values.shape[1], _MOST_UNROLLED)


def arrange(layout: Layout, rows: SparseRows) -> Rows:
    widest = max((level.border.width for level in layout.levels), default=0)
    small = len(rows) <= _MOST_NUMPY_ROWS and len(rows) * (layout.n_basis + widest) <= _MOST_NUMPY_ELEMENTS
    borders = (level.border for level in layout.levels)
    modest = all(isinstance(each, DenseBorder) and each.n_groups < COMPILED_GROUPS for each in borders)
    return NumpyRows(layout, rows) if small and modest else CompiledRows(layout, rows)


def _level_rows(layout: Layout, place: int, rows: SparseRows) -> LevelRows:
    own = rows.groups[layout.levels[place].factor]
    ancestral = [np.empty((len(rows), 0))]
    for above, ancestors in layout.ancestry(place):
        part = rows.groups[layout.levels[above].factor]
        # A new row may pair a group with another's parent, with whose effects it hardly covaries.
        ancestral.append(part.values * (ancestors[np.maximum(own.codes, 0)] == part.codes)[:, None])
    effects = _contiguous(own.values, float)
    return LevelRows(_contiguous(own.codes, np.int32), effects, _contiguous(np.hstack(ancestral), float))


def _contiguous(values: Array, dtype: type) -> Array:
    # One array type for each argument, so that each kernel is compiled once.
    return np.require(values, dtype, ["C", "W"])


def _compressed(columns: Array, values: Array, n_columns: int) -> sparse.csr_array:
    count, width = values.shape
    # Copied, because SciPy may sort and merge the entries in place.
    entries = values.ravel(), columns.ravel(), width * np.arange(count + 1)
    return sparse.csr_array(entries, (count, n_columns), copy=True)
