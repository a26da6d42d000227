"""A sparse, well-conditioned basis that spans the fixed effects.

Columns with the same factors share a block. A row has non-zeros only in its own cell of each block:
a 1, and the block's numeric products after centring and whitening. So a factor costs one non-zero
however it is coded, and x + 1e9 is as well conditioned as x.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from spvmp.arrays import Array
from spvmp.design import rank
from spvmp.design.data.summaries import Triangle
from spvmp.design.expressions.batches import Batch
from spvmp.design.passes import Learner, together
from spvmp.design.terms.coding import MAX_COEFFICIENTS, Coding, Column, Numeric, product
from spvmp.errors import SpvmpError

MAX_BASIS = 2 * MAX_COEFFICIENTS


@dataclass(frozen=True)
class Block:
    """A cell's columns are 1 and `(products - centres) @ whitener`."""

    factors: tuple[Coding, ...]
    products: tuple[tuple[Numeric, ...], ...]
    centres: Array
    whitener: Array

    @property
    def width(self) -> int:
        return 1 + len(self.products)

    @property
    def size(self) -> int:
        return self.width * math.prod(len(factor.levels) for factor in self.factors)

    def inputs(self, batch: Batch) -> list[Array]:
        cells = np.broadcast_to(0, len(batch))
        for factor in self.factors:
            cells = cells * len(factor.levels) + factor.codes(batch)
        return [cells, *(product(numerics, batch) for numerics in self.products)]

    def rows(self, cells: Array, *products: Array) -> tuple[Array, Array]:
        values = np.ones((self.width, len(cells)))
        if products:
            values[1:] = self.whitener.T @ (np.stack(products) - self.centres[:, None])
        columns = np.arange(self.width, dtype=np.int32)
        return (columns + self.width * cells[:, None] if self.factors else columns), values.T


def learn_fixed(columns: Sequence[Column]) -> Learner[tuple[tuple[Block, ...], Array]]:
    """The blocks, and the (basis, columns) matrix that makes the columns from them.

    The first column of the basis is always the constant.
    """
    members: dict[tuple[str, ...], list[int]] = {(): []}
    for place, column in enumerate(columns):
        members.setdefault(tuple(factor.node.text for factor in column.factors), []).append(place)
    learned = yield from together(
        _learn_block([columns[place] for place in each]) for each in members.values()
    )
    blocks = tuple(block for block, _ in learned)
    check_basis(sum(block.size for block in blocks))
    expansion, start = np.zeros((sum(block.size for block in blocks), len(columns))), 0
    for places, (block, within_cell) in zip(members.values(), learned, strict=True):
        for place in places:
            column = columns[place]
            parts = *column.scores, within_cell[column.numerics]
            expansion[start : start + block.size, place] = reduce(np.multiply.outer, parts).ravel()
        start += block.size
    return blocks, expansion


def check_basis(size: int) -> None:
    if size > MAX_BASIS:
        raise SpvmpError(
            f"The fixed effects and smooths need {size:,} basis columns; the limit is {MAX_BASIS:,}. "
            "Lower k, drop an interaction, or make a factor with many levels a grouping factor."
        )


def _learn_block(columns: list[Column]) -> Learner[tuple[Block, dict[tuple[Numeric, ...], Array]]]:
    """The block, and each of its products in terms of one cell's columns."""
    factors = columns[0].factors if columns else ()
    products = tuple(dict.fromkeys(column.numerics for column in columns if column.numerics))
    if not products:
        return Block(factors, (), np.empty(0), np.empty((0, 0))), {(): np.ones(1)}
    triangle = yield lambda batch: Triangle.of([product(each, batch) for each in ((), *products)], batch.mass)
    root = triangle.root / triangle.root[0, 0]
    centres, centred = root[0, 1:], root[1:, 1:]
    sizes, spreads = np.linalg.norm(root[:, 1:], axis=0), np.linalg.norm(centred, axis=0)
    kept = rank.independent(centred, sizes)
    # A collinear product keeps a column, only scaled, so that new rows that break the tie can be noticed.
    scales = np.where(spreads > rank.TOLERANCE * sizes, spreads, np.where(sizes > 0, sizes, 1))
    whitener, colouring = np.diag(1 / scales), np.diag(scales)
    orthonormal, whitener[np.ix_(kept, kept)] = rank.whiten(centred[:, kept])
    colouring[np.ix_(kept, kept)] = np.triu(orthonormal.T @ centred[:, kept])
    within_cell = dict(zip(products, np.vstack([centres, colouring]).T, strict=True))
    return Block(factors, products, centres, whitener), within_cell | {(): np.eye(len(root))[0]}
