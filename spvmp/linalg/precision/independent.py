"""Independent runs of coefficients, whose precision is one block repeated down the diagonal."""

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.kernels import tall


class Blocks:
    """Q = I, of any size."""

    log_det = 0.0

    def rank(self, n_runs: int) -> int:
        return n_runs

    def add_to(self, matrices: Array, columns: slice, block: Array) -> None:
        size = len(block)
        if size == 1:
            np.einsum("...ii->...i", matrices)[..., columns] += block[0, 0]
            return
        for start in range(columns.start, columns.stop, size):
            matrices[..., start : start + size, start : start + size] += block

    def times(self, runs: Array) -> Array:
        return runs

    def moments(self, means: Array, covariance: Array, size: int) -> tuple[Array, Array]:
        if size == 1:
            return np.array([[np.vdot(means, means)]]), np.array([[covariance.trace()]])
        runs, means = len(covariance) // size, means.reshape(-1, size)
        if runs > 1:
            covariance = np.einsum("aiaj->ij", covariance.reshape(runs, size, runs, size))
        return tall.gram(means, means), covariance


INDEPENDENT = Blocks()
