"""Choose the layout that makes the solve cheap, from which groups occur together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.borders import Border, DenseBorder, SparseBorder
from spvmp.linalg.arrowhead.layout import Layout, Level
from spvmp.linalg.sparse.sparse_rows import SparseRows

# The most group effects that are factorised in the root, whose cost grows as their cube.
EXACT_ROOT = 3000
# Under partial factorisation, small factors stay in the root up to this many effects.
_PARTIAL_ROOT = 500
# A border of fewer operations than this is not worth a sparse pattern.
_CHEAP_BORDER = 1.2e8
# With fewer shared columns than this, every group is taken to touch them all.
_WIDE_BASIS = 100
SHARED = -1

Shapes = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Links:
    """Which groups share a row: `pairs[a, b]` is a Boolean (groups of a, groups of b) matrix, for a < b.

    The factor `SHARED` stands for the columns of a wide shared basis. Links of separate rows add.
    """

    pairs: dict[tuple[int, int], sparse.csr_array]

    @classmethod
    def of(cls, rows: SparseRows, n_columns: int, shapes: Shapes) -> "Links":
        def occurrences(first: Array, second: Array, shape: tuple[int, int]) -> sparse.csr_array:
            return sparse.csr_array((np.ones(len(first), bool), (first, second)), shape)

        codes = [part.codes for part in rows.groups]
        pairs = {
            (a, b): occurrences(codes[a], codes[b], (shapes[a][0], shapes[b][0]))
            for a, b in combinations(range(len(codes)), 2)
        }
        if n_columns > _WIDE_BASIS:
            for factor, groups in enumerate(codes):
                repeated = np.repeat(groups, rows.columns.shape[1])
                shape = n_columns, shapes[factor][0]
                pairs[SHARED, factor] = occurrences(rows.columns.ravel(), repeated, shape)
        return cls(pairs)

    def validate(self, layout: Layout) -> None:
        """Raise `ValueError` unless there is a matrix of the right shape for each pair."""
        sizes = {SHARED: len(layout.transform)} if len(layout.transform) > _WIDE_BASIS else {}
        sizes |= {factor: shape[0] for factor, shape in enumerate(layout.shapes)}
        expected = {(a, b): (sizes[a], sizes[b]) for a, b in combinations(sizes, 2)}
        if {pair: matrix.shape for pair, matrix in self.pairs.items()} != expected:
            raise ValueError("the links do not match their layout")

    def __add__(self, other: "Links") -> "Links":
        return Links({pair: matrix + other.pairs[pair] for pair, matrix in self.pairs.items()})

    def between(self, a: int, b: int) -> sparse.csr_array:
        return self.pairs[a, b] if a < b else self.pairs[b, a].T.tocsr()

    def is_nested(self, child: int, parent: int) -> bool:
        return bool((np.diff(self.between(child, parent).indptr) == 1).all())


def plan(transform: Array, shapes: Shapes, links: Links, exact_root: int | None = None) -> Layout:
    """The cheaper exact layout, or a partial factorisation if both leave the root too large."""
    if not shapes:
        return Layout(transform)
    exact_root = EXACT_ROOT if exact_root is None else exact_root

    def n_effects(factors: Sequence[int]) -> int:
        return sum(prod(shapes[factor]) for factor in factors)

    chains = sorted(_nested_chains(shapes, links), key=n_effects, reverse=True)
    largest = max(range(len(shapes)), key=lambda factor: n_effects([factor]))
    choices = [chains[0]] if chains[0] == [largest] else [chains[0], [largest]]
    feasible = [chain for chain in choices if sum(map(prod, shapes)) - n_effects(chain) <= exact_root]
    if feasible:
        layouts = [_arrange(transform, shapes, links, [chain]) for chain in feasible]
        return min(layouts, key=lambda layout: layout.cost)
    room = min(_PARTIAL_ROOT, exact_root)
    while n_effects(chains[-1]) <= room:
        room -= n_effects(chains.pop())
    return _arrange(transform, shapes, links, chains)


def _nested_chains(shapes: Shapes, links: Links) -> list[list[int]]:
    chains: list[list[int]] = []
    for factor in sorted(range(len(shapes)), key=shapes.__getitem__, reverse=True):
        nested = [chain for chain in chains if links.is_nested(chain[-1], factor)]
        if nested:
            nested[0].append(factor)
        else:
            chains.append([factor])
    return chains


def _arrange(transform: Array, shapes: Shapes, links: Links, chains: list[list[int]]) -> Layout:
    kept = tuple(factor for factor in range(len(shapes)) if not any(factor in chain for chain in chains))
    n_root = len(transform) + sum(prod(shapes[factor]) for factor in kept)
    levels = []
    for chain in chains:
        for place, factor in enumerate(chain):
            above = chain[place + 1 :]
            border: Border = DenseBorder(*shapes[factor], sum(shapes[each][1] for each in above), n_root)
            could_be_sparse = len(chain) == 1 and (kept or (SHARED, factor) in links.pairs)
            if could_be_sparse and border.cost > _CHEAP_BORDER:
                pattern = _sparse_border(factor, len(transform), shapes, kept, links)
                border = pattern if pattern.cost < border.cost else border
            parents = links.between(factor, above[0]).indices.astype(np.int32) if above else None
            levels.append(Level(factor, border, parents))
    return Layout(transform, shapes, kept, tuple(levels))


def _sparse_border(
    factor: int, n_columns: int, shapes: Shapes, kept: tuple[int, ...], links: Links
) -> SparseBorder:
    n_groups, width = shapes[factor]
    if (SHARED, factor) in links.pairs:
        parts = [links.between(factor, SHARED)]
    else:
        parts = [sparse.csr_array(np.ones((n_groups, n_columns), bool))]
    for other in kept:
        each_effect = np.ones((1, shapes[other][1]), bool)
        parts.append(sparse.kron(links.between(factor, other), each_effect, format="csr"))
    pattern = sparse.hstack(parts, format="csr")
    pattern.sort_indices()
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    return SparseBorder(width, pattern.shape[1], starts, columns)
