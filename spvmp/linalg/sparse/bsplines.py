"""Cubic B-splines as four non-zeros a row, and the O'Sullivan transformation of their coefficients."""

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.linalg.kernels.compiled import Kernel

MOST_NUMPY_ROWS = 20_000


def clamped(breaks: Array) -> Array:
    """The knots of the `len(breaks) + 2` cubic B-splines that live on the breaks' range."""
    return np.concatenate([np.repeat(breaks[0], 3), breaks, np.repeat(breaks[-1], 3)])


def pieces(knots: Array) -> Array:
    """(intervals + 2, 4 powers, 4 B-splines): the polynomials on each interval, about its left end.

    The first and last pieces are the straight lines that continue the basis beyond its range.
    """
    from scipy.interpolate import BSpline

    breaks, size = knots[3:-3], len(knots) - 4
    # Of any four neighbouring B-splines, one lies in each of these four sums.
    sums = BSpline.construct_fast(knots, np.eye(4)[np.arange(size) % 4], 3)
    anchors = np.concatenate([breaks[:1], breaks])
    table = np.stack([sums(anchors, nu) / factorial for nu, factorial in enumerate((1, 1, 2, 6))], axis=1)
    table[[0, -1], 2:] = 0
    first = np.clip(np.arange(len(anchors)) - 1, 0, size - 4)
    return np.take_along_axis(table, (first[:, None, None] + np.arange(4)) % 4, axis=2)


def evaluate(x: Array, breaks: Array, table: Array) -> tuple[Array, Array]:
    """The columns and values, each (rows, 4), of the B-splines whose `pieces` are `table`."""
    if breaks.ndim != 1 or len(breaks) < 2 or table.shape != (len(breaks) + 1, 4, 4):
        raise ValueError("a spline's pieces do not match its breaks")
    if len(x) > MOST_NUMPY_ROWS:
        columns, values = np.empty((len(x), 4), np.int32), np.empty((len(x), 4))
        _evaluate(*(np.require(each, float, ["C", "W"]) for each in (x, breaks, table)), columns, values)
        return columns, values
    piece = np.searchsorted(breaks, x, side="right")
    left = np.maximum(piece - 1, 0)
    step, (a, b, c, d) = (x - breaks[left])[:, None], table[piece].transpose(1, 0, 2)
    return np.minimum(left, len(breaks) - 2)[:, None] + np.arange(4), a + step * (b + step * (c + step * d))


@Kernel
def _evaluate(x: Array, breaks: Array, table: Array, columns: Array, values: Array) -> None:
    for i in range(len(x)):
        # Counting beats bisection here, having no branch to mispredict.
        piece = 0
        for j in range(len(breaks)):
            piece += breaks[j] <= x[i]
        left = max(piece - 1, 0)
        step, first = x[i] - breaks[left], min(left, len(breaks) - 2)
        for j in range(4):
            quadratic = table[piece, 1, j] + step * (table[piece, 2, j] + step * table[piece, 3, j])
            columns[i, j], values[i, j] = first + j, table[piece, 0, j] + step * quadratic


def identity(knots: Array) -> Array:
    """The coefficients of the function f(x) = x."""
    return (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3


def osullivan(breaks: Array) -> Array:
    """Z, such that the spline with coefficients Z u has ∫f''² = |u|², and none along a straight line.

    This is Wand and Ormerod's (2008) Z up to a rotation. It comes from integrating f'' twice, as
    the penalty's own eigenvalues are lost to rounding when the knots are very uneven.
    """
    knots, widths = clamped(breaks), np.diff(breaks)
    # f'' is linear between its values at the breaks, so its square integrates to a tridiagonal form.
    upper_half = np.diag(np.append(widths, 0) + np.append(0, widths)) / 3 + np.diag(widths, 1) / 6
    coefficients = np.linalg.inv(linalg.cholesky(upper_half, check_finite=False))
    for steps in (knots[4:-2] - knots[2:-4]) / 2, (knots[4:-1] - knots[1:-4]) / 3:
        coefficients = np.vstack([np.zeros(len(breaks)), np.cumsum(steps[:, None] * coefficients, axis=0)])
    lines = np.linalg.qr(np.column_stack([np.ones(len(coefficients)), identity(knots)]))[0]
    return coefficients - lines @ (lines.T @ coefficients)


def periodic(size: int) -> Array:
    """The like of `osullivan` for `size` evenly spaced B-splines wrapped round the unit interval."""
    lags = np.arange(size)
    # The penalty is circulant, so sines and cosines are its eigenvectors: here Hartley's sums of them.
    angles = 2 * np.pi * lags[1:] / size
    eigenvalues = size**3 * (2 - 2 * np.cos(angles)) ** 2 * (2 + np.cos(angles)) / 3
    phases = np.outer(lags, angles)
    return (np.cos(phases) + np.sin(phases)) / np.sqrt(size * eigenvalues)
