"""Arithmetic on stacks of small matrices, one per group, and on the one large root matrix."""

from collections.abc import Callable, Sized
from contextlib import nullcontext
from math import isfinite, log

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from spvmp.arrays import Array
from spvmp.linalg.kernels.compiled import Kernel, extent
from spvmp.linalg.kernels.threads import Outcome, blas, over_spans

# Below this many groups NumPy's overhead per block costs less than loading a kernel.
COMPILED_GROUPS = 4000
_TASK_ELEMENTS = 250_000
_THREADED_ROOT = 500


def invert_root(matrix: Array) -> tuple[Array, float]:
    """The inverse and log determinant of a positive definite matrix, which is overwritten."""
    size = len(matrix)
    if size == 0:
        return matrix, 0.0
    with blas.threaded() if size > _THREADED_ROOT else nullcontext():
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        log_det = np.nan if failed else 2 * float(np.log(factor.diagonal()).sum())
        if not isfinite(log_det):
            raise LinAlgError("the precision matrix is not positive definite")
        lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = np.add(lower, lower.T, order="C")
    inverse.ravel()[:: size + 1] = lower.diagonal()
    return inverse, log_det


def invert_small(matrix: Array) -> tuple[Array, float]:
    """The inverse and log determinant of a small positive definite matrix, which is left as it is."""
    if len(matrix) == 1 and 0 < (value := matrix.item()) < np.inf:
        return 1 / matrix, log(value)
    return invert_root(np.array(matrix, float))


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, for one matrix or a stack, even where rounding has made it singular."""
    if covariance.shape[-1] == 1:
        return np.sqrt(np.maximum(covariance, 0))
    try:
        return np.linalg.cholesky(covariance)
    except LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def invert_blocks(blocks: Array, scale: float, ridge: Array) -> tuple[Array, float, float]:
    """The inverse of each `scale * blocks[g] + ridge`, and the sum of their log determinants.

    Last comes the largest factor by which collinearity inflates a block's variances.
    """
    inverse: Array
    if len(ridge) == 1:
        precisions = scale * blocks + ridge
        inverse, log_det, inflation = 1 / precisions, np.log(precisions).sum(), 1.0
    elif len(blocks) < COMPILED_GROUPS:
        precisions = scale * blocks + ridge
        log_det = 2 * np.log(np.linalg.cholesky(precisions).diagonal(axis1=1, axis2=2)).sum()
        inverse = np.linalg.inv(precisions)
        inflation = np.einsum("gii,gii->g", precisions, inverse).max()
    else:
        blocks, inverse, width = np.ascontiguousarray(blocks), np.empty(blocks.shape), extent(len(ridge))
        found = _over_groups(lambda span: _invert(blocks[span], scale, ridge, inverse[span], width), blocks)
        log_det, inflation = sum(each[0] for each in found), max(each[1] for each in found)
    if not np.isfinite(log_det):
        raise LinAlgError("a group's precision is not positive definite")
    return inverse, float(log_det), float(inflation)


def multiply(left: Array, right: Array, scale: float = 1.0) -> Array:
    """`scale * left[g] @ right[g]` for every group."""
    if left.shape[2] == 1:
        return scale * left * right
    if len(left) < COMPILED_GROUPS:
        return scale * left @ right
    return _products(_multiply, left, right, right.shape[2], float(scale))


def multiply_transposed(left: Array, right: Array) -> Array:
    """`left[g] @ right[g].T` for every group."""
    if len(left) >= COMPILED_GROUPS:
        return _products(_multiply_transposed, left, right, right.shape[1])
    if left.shape[1] == right.shape[1] == 1:
        return np.einsum("gik,gjk->gij", left, right)
    return left @ right.transpose(0, 2, 1)


def apply(blocks: Array, vectors: Array) -> Array:
    """`blocks[g] @ vectors[g]` for every group."""
    return multiply_transposed(blocks, vectors[:, None, :])[:, :, 0]


def _over_groups(work: Callable[[slice], Outcome], stack: Array) -> list[Outcome]:
    return over_spans(work, stack, _TASK_ELEMENTS // max(stack[0].size, 1))


def _products(kernel: Kernel, left: Array, right: Array, columns: int, *more: float) -> Array:
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    products = np.empty((*left.shape[:2], columns))
    extents = *map(extent, left.shape[1:]), extent(columns)
    _over_groups(lambda span: kernel(left[span], right[span], products[span], *extents, *more), right)
    return products


@Kernel
def _invert(blocks: Array, scale: float, ridge: Array, inverse: Array, width: Sized) -> tuple[float, float]:
    """Gauss-Jordan, which needs no pivoting for positive definite blocks."""
    size, log_det, running, inflation = len(width), 0.0, 1.0, 0.0
    for g in range(len(blocks)):
        for i in range(size):
            for j in range(size):
                inverse[g, i, j] = scale * blocks[g, i, j] + ridge[i, j]
        for k in range(size):
            pivot = inverse[g, k, k]
            running *= pivot
            if not 1e-100 < running < 1e100:  # logs are slow, so they are taken of long products
                log_det, running = log_det + np.log(running), 1.0
            inverse[g, k, k], reciprocal = 1.0, 1 / pivot
            for j in range(size):
                inverse[g, k, j] *= reciprocal
            for i in range(size):
                if i != k:
                    factor = inverse[g, i, k]
                    inverse[g, i, k] = 0.0
                    for j in range(size):
                        inverse[g, i, j] -= factor * inverse[g, k, j]
        for i in range(size):
            inflation = max(inflation, inverse[g, i, i] * (scale * blocks[g, i, i] + ridge[i, i]))
    return log_det + np.log(running), inflation


@Kernel
def _multiply(
    left: Array, right: Array, products: Array, rows: Sized, inner: Sized, columns: Sized, scale: float
) -> None:
    for g in range(len(left)):
        for i in range(len(rows)):
            factor = scale * left[g, i, 0]
            for j in range(len(columns)):
                products[g, i, j] = factor * right[g, 0, j]
            for k in range(1, len(inner)):
                factor = scale * left[g, i, k]
                for j in range(len(columns)):
                    products[g, i, j] += factor * right[g, k, j]


@Kernel
def _multiply_transposed(
    left: Array, right: Array, products: Array, rows: Sized, inner: Sized, columns: Sized
) -> None:
    for g in range(len(left)):
        for i in range(len(rows)):
            for j in range(len(columns)):
                total = 0.0
                for k in range(len(inner)):
                    total += left[g, i, k] * right[g, j, k]
                products[g, i, j] = total
