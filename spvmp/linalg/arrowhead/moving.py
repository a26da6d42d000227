"""Carry cross-products to a layout with more groups, or with its factors arranged differently.

The canonical form between the two is C'WC as one sparse matrix. New groups follow the old ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.borders import DenseBorder
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts


def move(products: CrossProducts, old: Layout, new: Layout) -> CrossProducts:
    """The same quadratic function, laid out for `new`, which must have room for all its entries."""
    if _only_grew(old, new):
        moved = CrossProducts.zeros(new)
        moved.root[:] = products.root
        for target, source in zip(
            moved.blocks + moved.borders, products.blocks + products.borders, strict=True
        ):
            target[: len(source)] = source
    else:
        moved = _laid_out(_matrix(products, old, new), new)
    return replace(moved, linear=move_vector(products.linear, old, new))


def move_vector(vector: Array, old: Layout, new: Layout) -> Array:
    """A vector in the basis, with zeros for the new groups."""
    moved = np.zeros(_basis_size(new))
    moved[_places(old, new)] = vector
    return moved


def _only_grew(old: Layout, new: Layout) -> bool:
    """Whether the layouts differ only by further groups at the ends of dense levels."""

    def outline(layout: Layout) -> object:
        return layout.kept, layout.n_basis, layout.chains, [level.factor for level in layout.levels]

    dense = all(isinstance(level.border, DenseBorder) for level in old.levels + new.levels)
    return dense and not old.crossings and outline(old) == outline(new)


def _basis_size(layout: Layout) -> int:
    return layout.size - layout.n_root + layout.n_basis


def _span(layout: Layout, factor: int) -> slice:
    """Where a factor's effects lie in the basis."""
    start = layout.start_of(factor) - layout.n_root + layout.n_basis
    return slice(start, start + prod(layout.shapes[factor]))


def _places(old: Layout, new: Layout) -> Array:
    """The place in the new basis of each coefficient of the old."""
    places = np.arange(_basis_size(old))
    for factor in range(len(old.shapes)):
        places[_span(old, factor)] += _span(new, factor).start - _span(old, factor).start
    return places


def _matrix(products: CrossProducts, old: Layout, new: Layout) -> sparse.csr_array:
    places, size = _places(old, new), _basis_size(new)
    pieces = [
        (part.data, places[top + part.row], places[left + part.col])
        for top, left, part in _half(products, old)
    ]
    values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    half = sparse.csr_array((values, (rows, columns)), (size, size))
    return (half + half.T).tocsr()


def _half(products: CrossProducts, layout: Layout) -> Iterator[tuple[int, int, sparse.coo_array]]:
    """Pieces, each with its first row and column, of a matrix that sums with its transpose to C'WC."""
    starts = [_span(layout, level.factor).start for level in layout.levels]
    yield 0, 0, sparse.coo_array(products.root / 2)
    for place, level in enumerate(layout.levels):
        top, border, first = starts[place], products.borders[place], 0
        yield top, top, _scattered(products.blocks[place] / 2, np.arange(level.border.n_groups))
        yield top, 0, sparse.coo_array(level.border.to_root(border))
        for above, ancestors in layout.ancestry(place):
            columns = slice(first, first := first + layout.levels[above].border.width)
            yield top, starts[above], _scattered(border[:, :, columns], ancestors)
    for (a, b), crossing in zip(layout.crossings, products.crossings, strict=True):
        yield starts[a], starts[b], crossing.tocoo()


def _laid_out(matrix: sparse.csr_array, layout: Layout) -> CrossProducts:
    spans, root = [_span(layout, level.factor) for level in layout.levels], slice(layout.n_basis)
    blocks, borders = [], []
    for place, level in enumerate(layout.levels):
        rows, border = matrix[spans[place]], level.border
        blocks.append(_gathered(rows[:, spans[place]], border.width, border.width))
        if isinstance(border, DenseBorder):
            ties = [
                _gathered(rows[:, spans[above]], border.width, layout.levels[above].border.width)
                for above, _ in layout.ancestry(place)
            ]
            to_root = rows[:, root].toarray().reshape(border.n_groups, border.width, -1)
            borders.append(np.concatenate([*ties, to_root], axis=2))
        else:
            pattern = border.to_root(np.ones(border.shape)).tocoo()
            borders.append(np.asarray(rows[pattern.row, pattern.col]).ravel())
    crossings = tuple(matrix[spans[a], spans[b]] for a, b in layout.crossings)
    return CrossProducts(
        np.zeros(matrix.shape[0]), matrix[root, root].toarray(), tuple(blocks), tuple(borders), crossings
    )


def _scattered(stack: Array, partners: Array) -> sparse.coo_array:
    """The matrix whose block row g holds `stack[g]` alone, in block column `partners[g]`."""
    return sparse.coo_array(sparse.bsr_array((stack, partners, np.arange(len(stack) + 1))))


def _gathered(matrix: sparse.csr_array, height: int, width: int) -> Array:
    """The inverse of `_scattered`."""
    entries = matrix.tocoo()
    stack = np.zeros((matrix.shape[0], width))
    stack[entries.row, entries.col % width] = entries.data
    return stack.reshape(-1, height, width)
