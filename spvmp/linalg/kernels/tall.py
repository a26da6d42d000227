"""Products with a matrix that has a row for each effect of each group, and few columns."""

from collections.abc import Sized
from functools import reduce
from operator import add

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.kernels.compiled import Kernel, extent
from spvmp.linalg.kernels.threads import over_spans

# BLAS is slow on matrices this narrow, once they are this tall.
_NARROW, _TALL = 6, 8000
_TASK_ELEMENTS = 250_000
# OpenBLAS does not repack a product with at most this many multiplications, which is then thrice as quick.
_UNPACKED, _FEWEST_ROWS = 1_000_000, 400


def gram(left: Array, right: Array) -> Array:
    """`left.T @ right`."""
    if len(left) < _TALL:
        return left.T @ right
    narrow, extents = _is_narrow(left, right), (extent(left.shape[1]), extent(right.shape[1]))

    def some_rows(span: slice) -> Array:
        return _gram(left[span], right[span], *extents) if narrow else left[span].T @ right[span]

    # A matrix's product with itself is halved by symmetry instead, and is always repacked.
    size = _TALL // 4 if left is right and not narrow else _task_rows(left.shape[1], right.shape[1])
    return reduce(add, over_spans(some_rows, left, size, _passes(right)))


def times(left: Array, right: Array) -> Array:
    """`left @ right`, for a small matrix on the right."""
    if len(left) < _TALL:
        return left @ right
    right, product = np.ascontiguousarray(right), np.empty((len(left), right.shape[1]))

    def some_rows(span: slice) -> None:
        if _is_narrow(left, right):
            _times(left[span], right, product[span], *map(extent, right.shape))
        else:
            np.matmul(left[span], right, out=product[span])

    over_spans(some_rows, left, _task_rows(*right.shape), _passes(right))
    return product


def total(stack: Array) -> Array:
    """`stack.sum(axis=0)`, at which NumPy is slow when the other axes are short."""
    return (np.ones(len(stack)) @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def _task_rows(columns: int, other_columns: int) -> int:
    """How many rows of a product to give a thread at once."""
    unpacked = _UNPACKED // max(columns * other_columns, 1)
    if unpacked < _FEWEST_ROWS:
        return _TALL // 2
    return min(unpacked, _TASK_ELEMENTS // max(columns, other_columns, 1))


def _passes(right: Array) -> float:
    """How many passes over the left matrix a product is worth."""
    return max(right.shape[1] / _NARROW, 1)


def _is_narrow(*matrices: Array) -> bool:
    return all(0 < each.shape[1] <= _NARROW and each.flags.c_contiguous for each in matrices)


@Kernel
def _gram(left: Array, right: Array, rows: Sized, columns: Sized) -> Array:
    total = np.zeros(len(rows) * len(columns))
    for n in range(len(left)):
        for i in range(len(rows)):
            for j in range(len(columns)):
                total[i * len(columns) + j] += left[n, i] * right[n, j]
    return total.reshape(len(rows), len(columns))


@Kernel
def _times(left: Array, right: Array, product: Array, inner: Sized, columns: Sized) -> None:
    for n in range(len(left)):
        for j in range(len(columns)):
            total = 0.0
            for k in range(len(inner)):
                total += left[n, k] * right[k, j]
            product[n, j] = total
