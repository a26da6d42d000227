"""The log of the gamma function with its derivative, which quadrature needs together at every node."""

from typing import Any

import numpy as np

from spvmp.arrays import Array

# From here up, four terms of Stirling's series are right to 1e-10.
_SHIFT = 6


def _stirling_remainders(z: Any) -> tuple[Array, Array]:
    """log Γ(z) - (z - 1/2) log z + z - log(2π) / 2, and ψ(z) - log z."""
    r = 1 / z
    s = r * r
    return (
        r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))),
        -r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240))),
    )


def _recurrence(x: Any) -> tuple[Array, Array]:
    """The log of x (x + 1) ... (x + 5), and its derivative. The factors are taken in pairs from the ends."""
    u = x * (x + 5)
    rest = (u + 4) * (u + 6)
    return np.log(u * rest), (2 * x + 5) * (1 / u + (2 * u + 10) / rest)


def log_gamma_and_digamma(x: Any) -> tuple[Array, Array]:
    """For 0 < x < 1e50. They share two logs, and so cost a fraction of SciPy's pair."""
    z = x + _SHIFT
    log_z, (value, slope), (product, product_slope) = np.log(z), _stirling_remainders(z), _recurrence(x)
    return (z - 0.5) * log_z - z + np.log(2 * np.pi) / 2 + value - product, log_z + slope - product_slope


def log_rising(x: Any, count: Any) -> tuple[Array, Array]:
    """log Γ(x + count) - log Γ(x) and its derivative in x. They keep their digits however large x is."""
    z = x + _SHIFT
    ratio = np.log1p(count / z)
    value, slope = (z - 0.5) * ratio + count * (np.log(z + count) - 1), ratio
    for sign, start in (1, x + count), (-1, x):
        (rest, rest_slope), (product, product_slope) = (
            _stirling_remainders(start + _SHIFT),
            _recurrence(start),
        )
        value, slope = value + sign * (rest - product), slope + sign * (rest_slope - product_slope)
    none = count == 0
    return np.where(none, 0.0, value), np.where(none, 0.0, slope)
