"""Unconstrained coordinates ψ of a d x d covariance matrix X.

They are the log standard deviations, then the inverse tanh of the partial correlations, row by row.
In them a variance near zero, or a correlation near one, is a plain exponential tail.
"""

from functools import cache
from math import exp, log

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.inverse_wishart import VarianceMessage


@cache
def _below(size: int) -> tuple[Array, ...]:
    return np.tril_indices(size, -1)


def coordinates_of(covariance: Array) -> Array:
    log_sds = np.log(covariance.diagonal()) / 2
    if len(covariance) == 1:
        return log_sds
    factor = np.linalg.cholesky(covariance)
    remaining = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1))[:, ::-1]
    rows, columns = _below(len(covariance))
    return np.concatenate([log_sds, np.arcsinh(factor[rows, columns] / remaining[rows, columns + 1])])


def cholesky_factors(psi: Array, size: int) -> Array:
    """The lower triangular L with LL' = X, for coordinates along the last axis."""
    correlations, remaining = _pieces(psi, size)
    return correlations * remaining


def _pieces(psi: Array, size: int) -> tuple[Array, Array]:
    """The partial correlations, and the standard deviation that each row has left on reaching them."""
    rows, columns = _below(size)
    correlations = np.zeros((*psi.shape[:-1], size, size)) + np.eye(size)
    correlations[..., rows, columns] = np.tanh(psi[..., size:])
    shares = np.ones_like(correlations)
    shares[..., 0] = np.exp(psi[..., :size])
    shares[..., rows, columns + 1] = 1 / np.cosh(psi[..., size:])
    return correlations, np.cumprod(shares, axis=-1)


def inverse_and_log_det(psi: Array, size: int) -> tuple[Array, float]:
    if size == 1:
        return np.array([[exp(-2 * psi[0])]]), 2 * float(psi[0])
    factor = cholesky_factors(psi, size)
    inverse = np.linalg.inv(factor)
    return inverse.T @ inverse, 2 * float(np.log(factor.diagonal()).sum())


def log_jacobian(psi: Array, size: int) -> float:
    """log det(dX / dψ), over the distinct entries of X."""
    if size == 1:
        return log(2) + 2 * float(psi[0])
    powers = size - _below(size)[1]
    return float(size * log(2) + (size + 1) * psi[:size].sum() - powers @ np.log(np.cosh(psi[size:])))


def jacobian_gradient(psi: Array, size: int) -> Array:
    if size == 1:
        return np.array([2.0])
    powers = size - _below(size)[1]
    return np.concatenate([np.full(size, size + 1.0), -powers * np.tanh(psi[size:])])


def message_gradient(psi: Array, size: int, message: VarianceMessage) -> Array:
    """The gradient of the log of a message."""
    if size == 1:
        return message.scatter[0] * exp(-2 * psi[0]) - message.count
    correlations, remaining = _pieces(psi, size)
    factor = correlations * remaining
    inverse = np.linalg.inv(factor)
    by_factor = inverse.T @ (inverse @ message.scatter @ inverse.T - message.count * np.eye(size))
    from_here = np.cumsum((by_factor * factor)[:, ::-1], axis=1)[:, ::-1]
    rows, columns = _below(size)
    direct = (by_factor * remaining)[rows, columns] / np.cosh(psi[size:]) ** 2
    return np.concatenate(
        [from_here[:, 0], direct - correlations[rows, columns] * from_here[rows, columns + 1]]
    )
