"""Expectations of a log-likelihood ℓ of several jointly normal predictors, by Gauss-Hermite rules.

With η = m + Lz, Stein's lemma gives E ∇²ℓ = E(∇ℓ z') L⁻¹. Rows run along the last axis of every array.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import (
    FEW_ROWS,
    LEAST_SD,
    LIMITS,
    NODES,
    Expected,
    Given,
    gauss_hermite,
    quasi_normals,
)

JointTerms = Callable[[Array, Sequence[Array], Given], tuple[Array, ...]]

_MOST_NODES = 400
# Beyond so many predictors, a few quasi-random points stand in for the product.
_MOST_AXES, _POINTS = 3, 64


def cholesky_by_row(covariances: Array) -> Array:
    """Lower triangular factors of (K, K, ...) matrices, which rounding may have left singular."""
    roots = np.zeros_like(covariances)
    for j in range(len(roots)):
        left = covariances[j:, j] - (roots[j:, :j] * roots[j, :j]).sum(axis=1)
        roots[j, j] = np.sqrt(np.maximum(left[0], 1e-10 * covariances[j, j]) + 1e-300)
        roots[j + 1 :, j] = left[1:] / roots[j, j]
    return roots


def by_product_rule(
    terms: JointTerms, y: Array, m: Array, covariances: Array, given: Given, width: Any
) -> Expected:
    """`terms` gives ℓ, its slope in each predictor and then each g. The first bends within `width`."""
    size = len(m)
    widths = np.ones_like(m)
    widths[0] = width
    covariances = covariances + np.eye(size)[:, :, None] * (LEAST_SD * widths) ** 2
    rungs = LIMITS[:-1].searchsorted(np.sqrt(np.einsum("kkn->kn", covariances)) / widths)
    # The first predictor comes last, so that costly functions of the others are evaluated at fewer nodes.
    roots = cholesky_by_row(covariances[::-1, ::-1])
    found = np.empty(0)
    for rows, counts in _batches(rungs[::-1]):
        known = {name: value[rows] if np.ndim(value) else value for name, value in given.items()}
        z, mass = _rule(tuple(counts))
        predictors = [
            m[-1 - k, rows] + sum(roots[k, j, rows] * z[j] for j in range(k + 1)) for k in range(size)
        ]
        value, *slopes = terms(y[rows], predictors[::-1], known)
        kernels = np.array([mass, *(mass * each[..., 0] for each in z)]).reshape(size + 1, -1)
        integrands = value, *slopes[:size], *(power for g in slopes[size:] for power in (g, g * g))
        found = found if len(found) else np.empty((len(integrands), size + 1, len(y)))
        for place, each in enumerate(integrands):
            found[place][:, rows] = kernels @ np.broadcast_to(each, (*mass.shape, len(rows))).reshape(
                mass.size, -1
            )
    curvature = found[1 : size + 1, 1:].copy()
    for j in reversed(range(size)):
        curvature[:, j] -= (curvature[:, j + 1 :] * roots[j + 1 :, j]).sum(axis=1)
        curvature[:, j] /= roots[j, j]
    curvature = curvature[:, ::-1]
    w = -(curvature + curvature.swapaxes(0, 1)) / 2
    return Expected(found[0, 0], found[1 : size + 1, 0], w, tuple(found[size + 1 :, 0]))


@cache
def _rule(counts: tuple[int, ...]) -> tuple[list[Array], Array]:
    """Each axis's nodes, to broadcast with one another and with rows, and the weight of each combination."""
    if len(counts) > _MOST_AXES:
        points = paired_normals(_POINTS, len(counts))
        return list(points.T[..., None]), np.full(len(points), 1 / len(points))
    nodes, weights = zip(*map(gauss_hermite, counts), strict=True)
    return [each[..., None] for each in np.ix_(*nodes)], reduce(np.multiply.outer, weights)


def paired_normals(count: int, size: int) -> Array:
    """(count, size) quasi-random points in opposite pairs, which are exact for any cubic."""
    half = quasi_normals(max(count // 2, 1 << (2 * size).bit_length()), size, 0)
    return np.vstack([half, -half])


def _batches(rungs: Array) -> list[tuple[Array, list[int]]]:
    """Rows that need alike rules, with the number of nodes along each axis."""
    keys = rungs.max(axis=0)
    keys = keys if len(keys) >= FEW_ROWS else 0 * keys
    batches = []
    for rows in (np.flatnonzero(keys == key) for key in np.unique(keys)):
        highest = rungs[:, rows].max(axis=1)
        while highest.any() and np.take(NODES, highest).prod() > _MOST_NODES:
            highest[highest.argmax()] -= 1
        batches.append((rows, np.take(NODES, highest).tolist()))
    return batches
