"""What the solve and the fragments ask of a prior precision, whatever its form."""

from typing import Protocol

from spvmp.arrays import Array


class Precision(Protocol):
    """The structure Q that ties runs u_1, u_2, ... of d coefficients together, as u ~ N(0, Q⁻ ⊗ Σ).

    Σ is d x d, and most often one variance. Among group effects, Q acts within each group.
    """

    def rank(self, n_runs: int) -> int:
        """Raises `ValueError` if Q is not for this many runs."""

    @property
    def log_det(self) -> float:
        """The sum of the logarithms of Q's non-zero eigenvalues."""

    def add_to(self, matrices: Array, columns: slice, block: Array) -> None:
        """Add Q ⊗ `block` at the `columns` of a matrix, or of each in a stack."""

    def times(self, runs: Array) -> Array:
        """Q times each group's (runs, d) matrix."""

    def moments(self, means: Array, covariance: Array, size: int) -> tuple[Array, Array]:
        """The sums of Q_ij E(u_i) E(u_j)' and of Q_ij Cov(u_i, u_j), for runs of `size`.

        `means` has a row for each group, and `covariance` is summed over them.
        """
