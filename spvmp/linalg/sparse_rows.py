"""Rows of a design matrix, holding only their non-zeros."""

from dataclasses import dataclass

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
        groups = tuple(GroupRows(part.codes[index], part.values[index]) for part in self.groups)
        return SparseRows(self.columns[index], self.values[index], groups)
