"""Find the columns that add nothing to earlier ones, and whiten the rest."""

import numpy as np
from scipy import linalg

from spvmp.arrays import Array

# A column is collinear if less than this share of its size is new. Rounding alone leaves about 1e-15.
TOLERANCE = 1e-11


def independent(columns: Array, sizes: Array) -> Array:
    """Mark the columns that are not combinations of earlier ones, to within `TOLERANCE` of their `sizes`."""
    rows, count = columns.shape
    if rows >= count and (np.abs(np.diagonal(np.linalg.qr(columns, mode="r"))) > TOLERANCE * sizes).all():
        return np.ones(count, bool)
    # A QR factorisation cannot be trusted beyond its first dependent column, so take them one at a time.
    basis, kept, rank = np.zeros((min(rows, count), rows)), np.zeros(count, bool), 0
    for place, column in enumerate(columns.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if (length := np.linalg.norm(column)) > TOLERANCE * sizes[place] and rank < len(basis):
            basis[rank], kept[place], rank = column / length, True, rank + 1
    return kept


def whiten(columns: Array) -> tuple[Array, Array]:
    """Orthonormal Q and upper triangular W with `columns @ W = Q`, for independent columns."""
    if not columns.size:
        return columns, np.eye(columns.shape[1])
    q, r = np.linalg.qr(columns)
    signs = np.sign(r.diagonal())
    return q * signs, linalg.solve_triangular(r, np.diag(signs), check_finite=False)


def square_root(gram: Array) -> Array:
    """L, of full row rank, with L'L = `gram`, whose diagonal should be near 1 where it is not 0."""
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=TOLERANCE)
    root = np.empty((rank, len(gram)))
    root[:, pivots - 1] = np.triu(factor)[:rank]
    return root
