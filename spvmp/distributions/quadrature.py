"""Expectations of any log-likelihood ℓ(η), for η ~ N(m, v), by quadrature.

Only ℓ and ℓ' are needed: with η = m + z √v, Stein's lemma gives E ℓ'' = E(z ℓ') / √v. That is also
the exact derivative of the quadrature sum, so the messages and the bound agree at any number of nodes.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from spvmp.arrays import Array

Given = Mapping[str, Any]
Terms = Callable[[Array, Array, Given], tuple[Array, ...]]

# Gauss-Hermite nodes for a standard deviation up to each limit, in units of the width of ℓ's bend.
LIMITS = np.array([0.06, 0.2, 0.45, 0.8, 1.3, 2.0])
NODES = 2, 3, 5, 8, 12, 20
_WIDE_NODES = 64
# So few rows cost less under one rule than sorted among several.
FEW_ROWS = 600
LEAST_SD = 1e-5


class Expected(NamedTuple):
    """Row by row: E ℓ, E ℓ' and w = -E ℓ''; then E g and E g² for the slope g in each other parameter.

    With K predictors, `slope` is (K, rows) and `w` is (K, K, rows).
    """

    value: Array
    slope: Array
    w: Array
    parameters: tuple[Array, ...] = ()


Rule = Callable[[Array, Array, Array, Given], Expected]


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for an expectation under the standard normal."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def at_rows(given: Given, rows: slice | Array) -> dict[str, Any]:
    return {name: value[rows] if np.ndim(value) else value for name, value in given.items()}


def by_quadrature(
    terms: Terms, y: Array, m: Array, v: Array, given: Given, width: Any, bend: Any
) -> Expected:
    """`terms` gives ℓ, ℓ' and each g. ℓ bends most within about `width` of `bend(y, given)`."""
    sd = np.maximum(np.sqrt(v), LEAST_SD * width)
    found = np.empty(0)
    average: Callable[[Array], Array]
    for rows, rung in _rungs(sd / width):
        known = at_rows(given, rows)
        if rung < len(NODES):
            z, weights = gauss_hermite(NODES[rung])
            z, average = z[:, None], weights.dot
        else:
            scale = width[rows] if np.ndim(width) else width
            z, average = _wide_rule((bend(y[rows], known) - m[rows]) / sd[rows], 3 * scale / sd[rows])
        value, slope, *others = terms(y[rows], m[rows] + z * sd[rows], known)
        integrands = value, slope, slope * z, *(power for g in others for power in (g, g * g))
        found = found if len(found) else np.empty((len(integrands), len(y)))
        for place, integrand in enumerate(integrands):
            found[place][rows] = average(integrand)
    return Expected(found[0], found[1], -found[2] / sd, tuple(found[3:]))


def _rungs(sharpness: Array) -> Iterator[tuple[slice | Array, int]]:
    highest = int(LIMITS.searchsorted(sharpness.max(initial=0)))
    if highest < 2 or (len(sharpness) < FEW_ROWS and highest < len(NODES)):
        yield slice(None), highest
        return
    rungs = LIMITS.searchsorted(sharpness)
    rows = np.empty(0, int)
    for rung in range(highest, -1, -1):
        rows = np.concatenate([rows, np.flatnonzero(rungs == rung)])
        if len(rows) >= (1 if rung == 0 or highest == len(NODES) else FEW_ROWS // 4):
            yield rows, highest
            rows, highest = rows[:0], rung - 1


def _wide_rule(bend: Array, scale: Array) -> tuple[Array, Callable[[Array], Array]]:
    """For a normal much wider than the bend: nodes that crowd there, and thin out away from it."""
    bend = np.clip(bend, -7, 7)
    scale = np.maximum(scale, 1e-3 * np.abs(bend))
    t = np.linspace(np.arcsinh((-7 - bend) / scale), np.arcsinh((7 - bend) / scale), _WIDE_NODES)
    z = bend + scale * np.sinh(t)
    weights = np.exp(-z * z / 2) * np.cosh(t)
    weights /= weights.sum(axis=0)
    z -= np.einsum("kn,kn->n", weights, z)  # so that a constant ℓ' gives no curvature
    return z, lambda values: np.einsum("kn,kn->n", weights, values)


@cache
def quasi_normals(count: int, size: int, seed: int) -> Array:
    """Sobol points, adjusted to have exactly the standard normal's mean and covariance."""
    from scipy.stats import qmc

    ranks = qmc.Sobol(size, seed=seed).random(count).argsort(axis=0).argsort(axis=0)
    normals = ndtri((ranks + 0.5) / count)
    values, vectors = np.linalg.eigh(normals.T @ normals / count)
    return normals @ (vectors / np.sqrt(values)) @ vectors.T
