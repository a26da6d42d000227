"""Version 1 had an independent Gaussian for each predictor. Here they are put side by side in one.

Each predictor's levels stay chains of their own, with nothing between them, so the result is exact.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.io.limits import Budget

Tree = dict[str, Any]

# In both versions: the grouping that stands for the shared basis, and the size beyond which that has links.
_SHARED, _WIDE_BASIS = -1, 100


class Joiner:
    """Joins the parts that belong to these layouts, which must be sound."""

    def __init__(self, layouts: Sequence[Tree], budget: Budget) -> None:
        self._layouts, self._budget = layouts, budget
        kept = [sum(prod(each["shapes"][factor]) for factor in each["kept"]) for each in layouts]
        n_rows, n_columns = zip(*(each["transform"].shape for each in layouts), strict=True)
        # Where each predictor's root lies in the joint root: in the model's coordinates, and in the basis.
        self._in_model, self._in_basis = _places(n_columns, kept), _places(n_rows, kept)
        self._n_basis = sum(n_rows) + sum(kept)
        self._first_factors = list(accumulate((len(each["shapes"]) for each in layouts), initial=0))
        self._n_chains = [sum(level["parents"] is None for level in each["levels"]) for each in layouts]
        self._levels = [(place, level) for place, each in enumerate(layouts) for level in each["levels"]]
        # Components often share their slopes, which are large. Holding the source keeps its id its own.
        self._widened: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.layout = layouts[0] if len(layouts) == 1 else self._layout(n_rows, n_columns)

    @staticmethod
    def unplaced(gaussian: Tree) -> Tree:
        return {key: each for key, each in gaussian.items() if key != "layout"}

    def gaussian(self, parts: Sequence[Tree]) -> Tree:
        if len(parts) == 1:
            return self.unplaced(parts[0])
        roots, anchors = [each["root_covariance"] for each in parts], []
        for place, part in enumerate(parts if sum(self._n_chains) > 1 else ()):
            for own in part["anchors"] or [roots[place]] * self._n_chains[place]:
                anchors.append(self._diagonal([*roots[:place], own, *roots[place + 1 :]], self._in_model))
        return {
            "mean": _vector([each["mean"] for each in parts], self._in_model),
            "root_covariance": self._diagonal(roots, self._in_model),
            "noises": tuple(noise for each in parts for noise in each["noises"]),
            "slopes": self._borders([slopes for each in parts for slopes in each["slopes"]]),
            "anchors": tuple(anchors),
            "log_det": sum(each["log_det"] for each in parts),
        }

    def basis_vector(self, parts: Sequence[Array]) -> Array:
        return _vector(parts, self._in_basis)

    def products(self, parts: Sequence[Tree]) -> Tree:
        if len(self._layouts) == 1:
            return parts[0]
        own, crossings = [iter(each["crossings"]) for each in parts], []
        chains = list(accumulate((level["parents"] is None for _, level in self._levels), initial=0))
        sizes = [prod(self._layouts[place]["shapes"][level["grouping"]]) for place, level in self._levels]
        for a, b in combinations(range(len(sizes)), 2):
            if chains[a] != chains[b]:
                place, other = self._levels[a][0], self._levels[b][0]
                empty = _tree(sparse.csr_array((sizes[a], sizes[b])))
                crossings.append(next(own[place]) if place == other else empty)
        return {
            "linear": self.basis_vector([each["linear"] for each in parts]),
            "root": self._diagonal([each["root"] for each in parts], self._in_basis),
            "blocks": tuple(block for each in parts for block in each["blocks"]),
            "borders": self._borders([border for each in parts for border in each["borders"]]),
            "crossings": tuple(crossings),
        }

    def links(self, parts: Sequence[dict[Any, Tree]], predictors: Sequence[Tree]) -> tuple[Tree, ...]:
        """Groups of different predictors have not met in the sums, but a grouping does meet itself."""
        owners = [(place, k) for place, each in enumerate(self._layouts) for k in range(len(each["shapes"]))]
        names = [grouping["name"] for each in predictors for grouping in each["groupings"]]
        sizes, found = [shape[0] for shape in self.layout["shapes"]], {}
        for (a, (place, k)), (b, (other, j)) in combinations(enumerate(owners), 2):
            if place == other:
                found[a, b] = parts[place][k, j]
            elif (names[a], sizes[a]) == (names[b], sizes[b]):
                found[a, b] = _tree(sparse.eye_array(sizes[a], dtype=bool, format="csr"))
            else:
                found[a, b] = _tree(sparse.csr_array((sizes[a], sizes[b]), dtype=bool))
        for a, (place, k) in enumerate(owners if len(self.layout["transform"]) > _WIDE_BASIS else ()):
            found[_SHARED, a] = self._shared_links(place, parts[place].get((_SHARED, k)), sizes[a])
        return tuple({"between": pair, "met": matrix} for pair, matrix in found.items())

    def _shared_links(self, place: int, own: Tree | None, n_groups: int) -> Tree:
        counts = [len(each["transform"]) for each in self._layouts]
        if own is None:  # in a narrow basis, every group is taken to touch every column
            self._budget.claim(24 * counts[place] * n_groups)
            own = _tree(sparse.csr_array(np.ones((counts[place], n_groups), bool)))
        starts = np.pad(own["starts"], (sum(counts[:place]), sum(counts[place + 1 :])), "edge")
        return own | {"shape": (sum(counts), n_groups), "starts": starts}

    def _layout(self, n_rows: Sequence[int], n_columns: Sequence[int]) -> Tree:
        transform = self._zeros(sum(n_rows), sum(n_columns))
        for each, rows, columns in zip(self._layouts, _spans(n_rows), _spans(n_columns), strict=True):
            transform[rows, columns] = each["transform"]
        levels = []
        for place, level in self._levels:
            border = level["border"] | {"n_root": self._n_basis}
            if border["kind"] == "sparse":
                border["columns"] = self._in_basis[place][border["columns"]].astype(np.int32)
            levels.append(
                level | {"grouping": self._first_factors[place] + level["grouping"], "border": border}
            )
        pairs = zip(self._first_factors, self._layouts, strict=False)
        return {
            "transform": transform,
            "shapes": tuple(shape for each in self._layouts for shape in each["shapes"]),
            "kept": tuple(first + factor for first, each in pairs for factor in each["kept"]),
            "levels": tuple(levels),
        }

    def _borders(self, borders: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(self._border(number, values) for number, values in enumerate(borders))

    def _border(self, number: int, values: Array) -> Array:
        """A dense border gains zeros for the other predictors' columns. A sparse one has the same entries."""
        (place, level), key = self._levels[number], (number, id(values))
        if level["border"]["kind"] == "sparse":
            return values
        if key not in self._widened:
            split = level["border"]["n_ancestral"]
            wide = self._zeros(*values.shape[:2], split + self._n_basis)
            wide[:, :, np.append(np.arange(split), split + self._in_basis[place])] = values
            self._widened[key] = values, wide
        return self._widened[key][1]

    def _diagonal(self, blocks: Sequence[Array], places: Sequence[Array]) -> Array:
        size = sum(map(len, places))
        whole = self._zeros(size, size)
        for block, own in zip(blocks, places, strict=True):
            whole[np.ix_(own, own)] = block
        return whole

    def _zeros(self, *shape: int) -> Array:
        self._budget.claim(8 * prod(shape))
        return np.zeros(shape)


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _places(shared: Sequence[int], kept: Sequence[int]) -> list[Array]:
    """All the shared coefficients come first, and then all the groupings that are kept in the root."""
    spans = _spans([*shared, *kept])
    return [np.r_[first, second] for first, second in zip(spans, spans[len(shared) :], strict=False)]


def _vector(parts: Sequence[Array], places: Sequence[Array]) -> Array:
    root = np.empty(sum(map(len, places)))
    for part, own in zip(parts, places, strict=True):
        root[own] = part[: len(own)]
    return np.concatenate([root, *(part[len(own) :] for part, own in zip(parts, places, strict=True))])


def _tree(matrix: sparse.csr_array) -> Tree:
    return {"shape": matrix.shape, "starts": matrix.indptr, "columns": matrix.indices, "values": matrix.data}
