"""One linear predictor's basis: how to make its rows from any batch."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import rows_where
from spvmp.design.expressions.batches import Batch
from spvmp.design.records import GroupingFactor
from spvmp.design.rows import PredictorRows
from spvmp.design.terms.fixed import Block
from spvmp.design.terms.groups import GroupBasis, Wiggles, without_groups
from spvmp.design.terms.smooths import SmoothBasis
from spvmp.errors import SpvmpError
from spvmp.formula import Expr
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels.threads import in_threads, spans_over
from spvmp.linalg.sparse import bsplines
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import SparseRows

MAX_NON_ZEROS = 500_000_000
_ALIAS_TOLERANCE = 1e-6


@dataclass(frozen=True)
class SharedBasis:
    """The blocks of the fixed effects, then the smooths, side by side."""

    blocks: tuple[Block, ...]
    smooths: tuple[SmoothBasis, ...]

    @property
    def parts(self) -> tuple[Block | SmoothBasis, ...]:
        return *self.blocks, *self.smooths

    @property
    def spans(self) -> list[slice]:
        """Each part's columns."""
        return [slice(*ends) for ends in pairwise(accumulate((part.size for part in self.parts), initial=0))]

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @property
    def nodes(self) -> list[Expr]:
        numerics = [each for block in self.blocks for product in block.products for each in product]
        return [
            *(each.node for each in numerics),
            *(factor.node for block in self.blocks for factor in block.factors),
            *(node for smooth in self.smooths for node in smooth.arguments),
            *(smooth.by for smooth in self.smooths if smooth.by),
        ]

    def rows(self, batch: Batch) -> SparseRows:
        places = list(pairwise(accumulate((part.width for part in self.parts), initial=0)))
        shape = len(batch), places[-1][1]
        if math.prod(shape) > MAX_NON_ZEROS:
            raise SpvmpError(
                f"{shape[0]:,} rows of {shape[1]:,} non-zeros each are beyond the limit of {MAX_NON_ZEROS:,} "
                "in one frame. Lower the k of any thin-plate smooth, or give the rows as a Dask frame."
            )
        columns, values = np.empty(shape, np.int32), np.empty(shape)
        work = list(
            zip(self.parts, [part.inputs(batch) for part in self.parts], self.spans, places, strict=True)
        )

        def fill(span: slice) -> None:
            for part, inputs, own, (first, last) in work:
                own_columns, own_values = part.rows(*(array[span] for array in inputs))
                _copy_rows(own_columns + own.start, columns[span, first:last])
                _copy_rows(own_values, values[span, first:last])

        # The smallest tasks that take the compiled path, so that their temporaries stay in the cache.
        in_threads(fill, spans_over(len(batch), bsplines.MOST_NUMPY_ROWS))
        return SparseRows(columns, values)


@dataclass(frozen=True)
class PredictorBasis:
    """If columns were dropped, `alias` combines the shared basis into one that is 0 on the training rows."""

    name: str
    shared: SharedBasis
    groups: tuple[GroupBasis, ...]
    offsets: tuple[Expr, ...]
    alias: Array | None
    products: Array  # of the shared basis, over all the rows so far

    def nodes(self, factors: tuple[GroupingFactor, ...], chosen: Collection[str]) -> list[Expr]:
        """The expressions evaluated when only the `chosen` factors have effects."""
        groups = [basis for basis, factor in zip(self.groups, factors, strict=True) if factor.name in chosen]
        return [
            *self.shared.nodes,
            *self.offsets,
            *(node for each in groups for node in (*each.grouping, *each.nodes)),
        ]

    def rows(
        self, batch: Batch, factors: tuple[GroupingFactor, ...], chosen: Collection[str]
    ) -> PredictorRows:
        shared = shared_rows(self.name, self.shared, batch)
        groups = tuple(
            basis.rows(factor, batch) if factor.name in chosen else without_groups(factor, len(batch))
            for basis, factor in zip(self.groups, factors, strict=True)
        )
        offset = np.sum([batch.numbers(node) for node in self.offsets], axis=0) if self.offsets else None
        return PredictorRows(SparseRows(shared.columns, shared.values, groups), offset)

    def warnings(
        self, batch: Batch, factors: tuple[GroupingFactor, ...], chosen: Collection[str]
    ) -> list[str]:
        """What to know before trusting predictions for rows that were not fitted."""
        smooths, warnings = list(self.shared.smooths), []
        for basis, factor in zip(self.groups, factors, strict=True):
            if factor.name in chosen:
                smooths += [part.smooth for part in basis.parts if isinstance(part, Wiggles)]
                warnings += basis.near_misses(factor, batch)
        warnings += [warning for smooth in smooths for warning in smooth.extrapolation(batch)]
        if self.alias is not None:
            rows = shared_rows(self.name, self.shared, batch)
            if (
                untied := np.abs((rows.values * self.alias[rows.columns]).sum(axis=1)) > _ALIAS_TOLERANCE
            ).any():
                warnings.append(
                    f"The fitted rows say nothing of {rows_where(batch.frame.index, untied)}: an empty "
                    "cell, or values that break a collinearity. The dropped columns' effects are taken as 0."
                )
        return warnings


def _copy_rows(source: Array, target: Array) -> None:
    if source.shape == target.shape and source.dtype == target.dtype and source.flags.c_contiguous:
        # NumPy is slow along a short axis, so move each row as one item.
        row = np.dtype((np.void, source.itemsize * source.shape[1]))
        source, target = source.view(row), target.view(row)
    target[...] = source


def basis_products(name: str, shared: SharedBasis, batch: Batch) -> Array:
    """The cross-products of the shared basis, with each row counted by its mass."""
    mass = np.ones(len(batch)) if batch.mass is None else batch.mass
    rows = arrange(Layout(np.empty((shared.size, 0))), shared_rows(name, shared, batch))
    return rows.cross_products(mass, mass).root


def shared_rows(predictor: str, basis: SharedBasis, batch: Batch) -> SparseRows:
    """Remembered, as learning needs the training rows before the fit does."""
    return batch.remember(("shared", predictor), lambda: basis.rows(batch))
