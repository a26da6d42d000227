"""Random structured problems, each with the dense matrices that it stands for."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spvmp.linalg.arrowhead import planning
from spvmp.linalg.arrowhead.layout import Layout, Level
from spvmp.linalg.arrowhead.quadratic import Part, Ridge
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows

KINDS = [
    "plain",
    "grouped",
    "narrow",
    "nested",
    "nested_and_crossed",
    "crossed",
    "sparse",
    "partial",
    "partial_nested",
]


@dataclass
class Problem:
    layout: Layout
    rows: SparseRows
    ridges: list
    w: np.ndarray
    h: np.ndarray

    def dense(self, rows=None):
        rows, layout = rows or self.rows, self.layout
        basis = np.zeros((len(rows), len(layout.transform)))
        np.add.at(basis, (np.arange(len(rows))[:, None], rows.columns), rows.values)
        matrix = np.zeros((len(rows), layout.size))
        matrix[:, : layout.n_shared] = basis @ layout.transform
        for factor, part in enumerate(rows.groups):
            for row, code in enumerate(part.codes):
                if code >= 0:
                    layout.effects(matrix[row], factor)[code] = part.values[row]
        return matrix

    def natural_parameters(self, scale):
        matrix = self.dense()
        precision, linear = scale * (matrix.T * self.w) @ matrix, scale * self.h @ matrix
        for ridge in self.ridges:
            places = ridge.part.of(self.layout, np.arange(self.layout.size)).ravel()
            runs = len(places) // len(ridge.precision)
            precision[np.ix_(places, places)] += linalg.block_diag(*[ridge.precision] * runs)
            if ridge.linear is not None:
                linear[places] += np.tile(ridge.linear, runs)
        return precision, linear


def positive_definite(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size


def problem(kind, seed=0, n=300):
    rng = np.random.default_rng(seed)
    fine = rng.permutation(np.arange(n) % 24)
    other = rng.permutation(np.arange(n) % 14)
    factors = {
        "plain": [],
        "grouped": [(fine, 3)],
        "narrow": [(fine, 2)],
        "nested": [(fine // 12, 1), (fine, 2), (fine // 3, 2)],
        "nested_and_crossed": [(fine, 2), (fine // 3, 1), (other % 3, 2)],
        "crossed": [(other, 2), (fine, 2)],
        "sparse": [((fine + other % 3) % 14, 2), (fine, 2)],
        "partial": [(other, 2), (fine, 2), (rng.integers(2, size=n), 1)],
        "partial_nested": [(other, 1), (fine, 2), (fine // 3, 1)],
    }[kind]
    groups = tuple(GroupRows(codes.astype(np.int32), rng.normal(size=(n, width))) for codes, width in factors)
    shapes = tuple((int(codes.max()) + 1, width) for codes, width in factors)
    rows = SparseRows(rng.integers(9, size=(n, 4), dtype=np.int32), rng.normal(size=(n, 4)), groups)
    transform, links = rng.normal(size=(9, 7)), planning.Links.of(rows, 9, shapes)
    exact_root = {"partial": 3, "partial_nested": 3, "nested": 0, "nested_and_crossed": 6}.get(kind, 100)
    layout = planning.plan(transform, shapes, links, exact_root)
    if kind == "sparse":
        layout = replace(layout, levels=(Level(1, planning._sparse_border(1, 9, shapes, (0,), links)),))
    ridges = [
        Ridge(Part(slice(0, 3)), positive_definite(rng, 3), rng.normal(size=3)),
        Ridge(Part(slice(3, 7)), np.array([[0.7]])),
        *(
            Ridge(Part(slice(0, width), f), positive_definite(rng, width))
            for f, (_, width) in enumerate(shapes)
        ),
    ]
    return Problem(layout, rows, ridges, rng.uniform(0.1, 1, n), rng.normal(size=n))
