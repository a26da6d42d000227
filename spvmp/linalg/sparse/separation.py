"""Separation: a direction of the unpenalised coefficients along which the likelihood never stops rising.

A row's *side* is +1 or -1 if its likelihood rises for ever as its linear predictor goes that way, as
for a zero count, and 0 if not. A separating direction moves some rows to their sides and no row
against its own. It must therefore leave still every row that cannot be separated within a sample, so
each sample narrows the search, and on ordinary data the first one ends it.
"""

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.sparse.sparse_rows import SparseRows, sample_places

_SAMPLE = 2000
_MOST_ELEMENTS = 40_000_000
_STEPS = 60
# A row this far to its side has a fitted probability within 1e-6 of certainty.
_MARGIN = 14.0
ROUNDING = 1e-6


def find_separation(matrix: SparseRows, transform: Array, sides: Array) -> tuple[Array, Array]:
    """The rows that can be separated, and a basis of the directions that move no others."""
    matrix = SparseRows(matrix.columns, matrix.values)
    rows, directions = np.arange(len(sides)), np.eye(transform.shape[1])
    size = _SAMPLE + 3 * len(directions)
    while len(rows):
        some = rows[sample_places(len(rows), size)] if len(rows) > size else rows
        columns = matrix.take(some).shared_columns(transform @ directions)
        anchors = columns[_margins(columns, sides[some]) < _MARGIN]
        values, vectors = np.linalg.eigh(anchors.T @ anchors)
        if (free := values < 1e-10 * max(values[-1], 1)).any():
            # Beside an extreme outlier the other rows' spread is real, though too faint for its square to
            # show.
            _, values, transposed = np.linalg.svd(np.linalg.qr(np.vstack([anchors, 0 * vectors]), mode="r"))
            vectors, free = transposed.T, values < 1e-9 * max(values[0], 1)
        directions = directions @ vectors[:, free]
        if not free.any():
            return rows[:0], directions
        finished = len(some) == len(rows) or (free.all() and columns.size > _MOST_ELEMENTS / 4)
        # Almost any one direction among them moves every row that some direction moves.
        generic = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 1))
        rows = rows[np.abs(matrix.shared_columns(transform @ generic)[rows, 0]) > ROUNDING]
        if finished:
            break
        size *= 4 if free.all() else 1
    return rows[sides[rows] != 0], directions


def _margins(columns: Array, sides: Array) -> Array:
    """How far Newton's method takes each row to its side, on Σ exp(-side × eta), or Σ eta² / 2 at side 0."""
    closed, eta = sides == 0, np.zeros(len(sides))

    def loss(eta: Array) -> float:
        return float(np.where(closed, eta**2 / 2, np.exp(np.minimum(-sides * eta, 300))).sum())

    for _ in range(_STEPS):
        weights = np.exp(-sides * eta)
        pull = np.where(closed, -eta, sides * weights)
        curvature = (columns.T * weights) @ columns
        curvature.flat[:: len(curvature) + 1] += 1e-14 * curvature.trace() + 1e-300
        step = columns @ np.linalg.solve(curvature, pull @ columns)
        if (sides * step).max() < 0.5 and (sides * eta).max() < _MARGIN / 2:
            # Then weights × (1 - side × step) are positive and balance the rows, so none can be separated.
            break
        if pull @ step < np.exp(-_MARGIN - 4):
            break
        before = loss(eta)
        while loss(eta + step) > before:
            step /= 2
        eta += step
    return sides * eta
