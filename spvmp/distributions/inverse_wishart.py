"""Inverse Wishart distributions of a d x d matrix X. With d = 1 they are Inverse-χ²."""

from dataclasses import dataclass
from functools import cache
from math import lgamma, log, pi

import numpy as np
from numpy.linalg import LinAlgError
from scipy.special import chdtri, digamma, ndtr

from spvmp.arrays import Array
from spvmp.linalg.kernels.blocks import invert_small


@dataclass(frozen=True)
class VarianceMessage:
    """det(X)^(-count / 2) exp(-trace(scatter X⁻¹) / 2): what `count` draws from N(0, X) would say."""

    count: float
    scatter: Array

    def __add__(self, other: "VarianceMessage") -> "VarianceMessage":
        return VarianceMessage(self.count + other.count, self.scatter + other.scatter)

    def __mul__(self, factor: float) -> "VarianceMessage":
        return VarianceMessage(factor * self.count, factor * self.scatter)


class VarianceMoments:
    """All that fragments need of a variance: E(X⁻¹) and E(log det X). On its own, a known X."""

    def __init__(self, mean_inverse: Array, mean_log_det: float, entropy: float = 0.0) -> None:
        self.mean_inverse, self.mean_log_det, self.entropy = mean_inverse, mean_log_det, entropy

    def expect(self, message: VarianceMessage) -> float:
        """The expected log of a message."""
        return -(message.count * self.mean_log_det + float(np.vdot(message.scatter, self.mean_inverse))) / 2

    def shift_from(self, other: "VarianceMoments") -> Array:
        return np.array([self.mean_log_det - other.mean_log_det])


class InverseWishart(VarianceMoments):
    """Inverse-Wishart(shape κ, scale Λ) or, if `diagonal`, d independent Inverse-χ²(κ, Λ_kk)."""

    def __init__(self, shape: float, scale: Array, diagonal: bool = False) -> None:
        size = len(scale)
        block = 1 if diagonal else size
        if not shape > block - 1:
            raise LinAlgError("the distribution of a variance is improper")
        if size > block:
            scale = np.diag(scale.diagonal())
        inverse, log_det = invert_small(scale)
        self.shape, self.scale, self.diagonal = shape, scale, diagonal
        self.count = shape + block + 1
        self.log_normaliser = shape * log_det / 2 + log_constant(shape, size, block)
        mean_log_det = log_det - size // block * _digamma_sum(shape, block)
        entropy = (self.count * mean_log_det + shape * size) / 2 - self.log_normaliser
        super().__init__(shape * inverse, mean_log_det, entropy)

    @classmethod
    def from_message(cls, message: VarianceMessage, diagonal: bool = False) -> "InverseWishart":
        block = 1 if diagonal else len(message.scatter)
        return cls(message.count - block - 1, message.scatter, diagonal)

    def from_normals(self, normals: Array) -> Array:
        """Turn (n, d(d + 1)/2) standard normal values into (n, d, d) draws, by Bartlett's decomposition."""
        size = len(self.scale)
        factors = np.zeros((len(normals), size, size))
        freedom = self.shape - (0 if self.diagonal else np.arange(size))
        np.einsum("nii->ni", factors)[:] = np.sqrt(chdtri(freedom, ndtr(normals[:, :size])))
        if not self.diagonal:
            rows, columns = np.tril_indices(size, -1)
            factors[:, rows, columns] = normals[:, size:]
        roots = np.linalg.solve(factors, np.linalg.cholesky(self.scale).T[None])
        return roots.transpose(0, 2, 1) @ roots


@cache
def log_constant(shape: float, size: int, block: int) -> float:
    """The log normalising constant at Λ = I, for a matrix of independent diagonal blocks."""
    gammas = block * (block - 1) / 4 * log(pi) + sum(lgamma((shape - k) / 2) for k in range(block))
    return -shape * size / 2 * log(2) - size // block * gammas


@cache
def _digamma_sum(shape: float, block: int) -> float:
    return block * log(2) + float(digamma((shape - np.arange(block)) / 2).sum())
