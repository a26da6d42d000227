"""Products with a matrix that has a row for each effect of each group, and few columns."""

from collections.abc import Sized

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.compiled import Kernel, extent
from spvmp.linalg.threads import in_threads, spans

# BLAS is slow on matrices this narrow, once they are this tall.
_NARROW, _TALL = 6, 8000
_TASK_ELEMENTS = 250_000


def gram(left: Array, right: Array) -> Array:
    """`left.T @ right`."""
    if len(left) < _TALL:
        return left.T @ right
    extents = extent(left.shape[1]), extent(right.shape[1])

    def some_rows(span: slice) -> Array:
        return (
            _gram(left[span], right[span], *extents)
            if _is_narrow(left, right)
            else left[span].T @ right[span]
        )

    return np.sum(in_threads(some_rows, _tasks(right)), axis=0)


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

    in_threads(some_rows, _tasks(left))
    return product


def total(stack: Array) -> Array:
    """`stack.sum(axis=0)`, at which NumPy is slow when the other axes are short."""
    return (np.ones(len(stack)) @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def _is_narrow(*matrices: Array) -> bool:
    return all(0 < each.shape[1] <= _NARROW and each.flags.c_contiguous for each in matrices)


def _tasks(matrix: Array) -> list[slice]:
    return spans(len(matrix), max(_TASK_ELEMENTS // max(matrix.shape[1], 1), _TALL // 2))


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
