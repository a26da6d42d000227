"""Quadratic functions of the coefficients: what rows and priors each contribute to the solve."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels import blocks
from spvmp.linalg.precision import INDEPENDENT, Precision


@dataclass(frozen=True)
class CrossProducts:
    """C'h and C'WC in the basis: the root, each level's blocks and border, and sparse crossings."""

    linear: Array
    root: Array
    blocks: tuple[Array, ...] = ()
    borders: tuple[Array, ...] = ()
    crossings: tuple[Any, ...] = ()

    @classmethod
    def zeros(cls, layout: Layout) -> "CrossProducts":
        """The cross-products of no rows."""
        borders = [level.border for level in layout.levels]
        sizes = [border.n_groups * border.width for border in borders]
        return cls(
            np.zeros(layout.n_basis + sum(sizes)),
            np.zeros((layout.n_basis, layout.n_basis)),
            tuple(np.zeros((border.n_groups, border.width, border.width)) for border in borders),
            tuple(np.zeros(border.shape) for border in borders),
            tuple(sparse.csr_array((sizes[a], sizes[b])) for a, b in layout.crossings),
        )

    def validate(self, layout: Layout) -> None:
        """Raise `ValueError` unless every array is finite and has the shape that the layout implies."""
        borders = [level.border for level in layout.levels]
        sizes = [border.n_groups * border.width for border in borders]
        expected = [
            [(layout.n_basis + sum(sizes),), (layout.n_basis, layout.n_basis)],
            [(border.n_groups, border.width, border.width) for border in borders],
            [border.shape for border in borders],
            [(sizes[a], sizes[b]) for a, b in layout.crossings],
        ]
        parts = (self.linear, self.root), self.blocks, self.borders, self.crossings
        values = self.linear, self.root, *self.blocks, *self.borders, *(each.data for each in self.crossings)
        shaped = [[each.shape for each in part] for part in parts] == expected
        if not (shaped and all(np.isfinite(each).all() for each in values)):
            raise ValueError("the sums of the rows do not match their layout")

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        return self._map(add, other)

    def __mul__(self, scale: float) -> "CrossProducts":
        return self._map(lambda values: scale * values)

    def _map(self, operation: Callable[..., Any], *others: "CrossProducts") -> "CrossProducts":
        operands = (self, *others)
        return CrossProducts(
            operation(*(each.linear for each in operands)),
            operation(*(each.root for each in operands)),
            tuple(map(operation, *(each.blocks for each in operands))),
            tuple(map(operation, *(each.borders for each in operands))),
            tuple(map(operation, *(each.crossings for each in operands))),
        )

    def at(self, layout: Layout, vector: Array) -> float:
        """h'Cθ - θ'C'WCθ / 2, for θ in the basis."""
        if not layout.levels:
            return float(vector @ (self.linear - self.root @ vector / 2))
        if len(layout.levels) > 1:
            return float(vector @ (self.linear - self.times(layout, vector) / 2))
        # The usual large case, in one pass over the border.
        level, root = layout.levels[0], vector[: layout.n_basis]
        effects = layout.effects(vector, level.factor)
        square = root @ (self.root @ root + 2 * level.border.onto_root(self.borders[0], effects))
        return float(
            vector @ self.linear - (square + np.vdot(effects, blocks.apply(self.blocks[0], effects))) / 2
        )

    def times(self, layout: Layout, vector: Array) -> Array:
        """C'WC times a vector in the basis."""
        n_basis = layout.n_basis
        product = np.zeros_like(vector)
        product[:n_basis] = self.root @ vector[:n_basis]
        ins = [layout.effects(vector, level.factor) for level in layout.levels]
        outs = [layout.effects(product, level.factor) for level in layout.levels]
        for place, level in enumerate(layout.levels):
            product[:n_basis] += level.border.onto_root(self.borders[place], ins[place])
            outs[place] += blocks.apply(self.blocks[place], ins[place])
            outs[place] += level.border.from_root(self.borders[place], vector[:n_basis])
            start = 0
            for above, ancestors in layout.ancestry(place):
                tie = self.borders[place][:, :, start : start + ins[above].shape[1]]
                outs[place] += blocks.apply(tie, ins[above][ancestors])
                np.add.at(outs[above], ancestors, np.einsum("gij,gi->gj", tie, ins[place]))
                start += tie.shape[2]
        for (a, b), crossing in zip(layout.crossings, self.crossings, strict=True):
            outs[a] += (crossing @ ins[b].ravel()).reshape(ins[a].shape)
            outs[b] += (ins[a].ravel() @ crossing).reshape(ins[b].shape)
        return product


@dataclass(frozen=True)
class Part:
    """Some coefficients: `columns` of the shared ones, or of the effects of every group in a `factor`."""

    columns: slice
    factor: int | None = None

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def of(self, layout: Layout, vector: Array) -> Array:
        """This part of a vector of coefficients, as a (groups or 1, width) view."""
        whole = vector[None] if self.factor is None else layout.effects(vector, self.factor)
        return whole[:, self.columns]


@dataclass(frozen=True)
class Ridge:
    """The sum of linear'u_i - Q_ij u_i' precision u_j / 2, over a part's runs of `len(precision)`.

    Q is the `structure`.
    """

    part: Part
    precision: Array
    linear: Array | None = None
    structure: Precision = INDEPENDENT

    def __mul__(self, scale: float) -> "Ridge":
        linear = None if self.linear is None else scale * self.linear
        return Ridge(self.part, scale * self.precision, linear, self.structure)


def add_ridges(matrices: Array, ridges: Iterable[Ridge], factor: int | None) -> Array:
    """Add, in place, those that belong to a grouping factor, or to the shared coefficients."""
    for ridge in ridges:
        if ridge.part.factor == factor:
            ridge.structure.add_to(matrices, ridge.part.columns, ridge.precision)
    return matrices


def diagonal_blocks(layout: Layout, root: Array, factor: int) -> Array:
    """A view of each group's own block in a root matrix, for a factor that is kept there."""
    n_groups, width = layout.shapes[factor]
    start = layout.start_of(factor)
    rows, columns = root.strides
    strides = width * (rows + columns), rows, columns
    return np.lib.stride_tricks.as_strided(root[start:, start:], (n_groups, width, width), strides)
