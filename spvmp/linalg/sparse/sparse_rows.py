"""Rows of a design matrix, holding only their non-zeros."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spvmp.arrays import Array


@dataclass(frozen=True)
class GroupRows:
    """One grouping factor's part of each row.

    `codes` (rows,), int32, is each row's group, or negative where no fitted group applies.
    `values` (rows, effects) multiplies that group's effects.
    """

    codes: Array
    values: Array


@dataclass(frozen=True)
class SparseRows:
    """Row i has `values[i, j]` in shared basis column `columns[i, j]`, and a part for each grouping factor.

    Both arrays are C-contiguous and (rows, non-zeros); `columns` is int32. A row's columns may come
    in any order and may repeat, so a short row is padded with zeros in any column.
    """

    columns: Array
    values: Array
    groups: tuple[GroupRows, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def take(self, index: slice | Array) -> "SparseRows":
        groups = tuple(GroupRows(part.codes[index], _take(part.values, index)) for part in self.groups)
        return SparseRows(_take(self.columns, index), _take(self.values, index), groups)

    def less(self, row: Array) -> "SparseRows":
        """Each row less this one of the shared basis."""
        used = np.flatnonzero(np.abs(row) > 1e-13 * np.abs(row).max()).astype(np.int32)
        columns, values = (np.tile(each, (len(self), 1)) for each in (used, -row[used]))
        return SparseRows(np.hstack([self.columns, columns]), np.hstack([self.values, values]), self.groups)

    def shared_columns(self, transform: Array) -> Array:
        """The dense columns for the coefficients that `transform` takes to the shared basis."""
        count, width = self.values.shape
        entries = self.values.ravel(), self.columns.ravel(), width * np.arange(count + 1)
        return sparse.csr_array(entries, (count, len(transform))) @ transform

    def times(self, shared: Array, effects: Sequence[Array]) -> Array:
        """The rows times coefficients: the basis's, and each factor's (groups, effects)."""
        product = np.einsum("ij,ij->i", self.values, shared[self.columns])
        for part, own in zip(self.groups, effects, strict=True):
            product += np.einsum("ij,ij->i", part.values, _take(own, np.maximum(part.codes, 0))) * (
                part.codes >= 0
            )
        return product


def sample_places(length: int, most: int) -> Array:
    """The places of at most `most` of so many rows, the same ones every time."""
    return np.sort(np.random.default_rng(0).choice(length, min(most, length), replace=False, shuffle=False))


def _take(rows: Array, index: slice | Array) -> Array:
    # Indexing by numbers is several times slower, for rows this short.
    return rows[index] if isinstance(index, slice) or index.dtype == bool else rows.take(index, axis=0)
