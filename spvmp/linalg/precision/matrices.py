"""Prior precisions that are written out: banded, sparse or dense. Each may be singular."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse

from spvmp.arrays import Array
from spvmp.errors import SpvmpError

# Times the largest eigenvalue and the root of the size, a bound on the rounding error of an eigenvalue.
_ROUNDING = 10 * np.finfo(float).eps


class PrecisionMatrix:
    """A symmetric, positive semi-definite Q, given as an array or a SciPy sparse array."""

    form: ClassVar[str]

    def __init__(self, matrix: Any) -> None:
        entries = sparse.csr_array(matrix, dtype=float)
        square = entries.ndim == 2 and entries.shape[0] == entries.shape[1]
        largest = np.abs(entries.data).max(initial=0)
        if not (square and 0 < largest < np.inf and abs(entries - entries.T).max() <= 1e-8 * largest):
            raise SpvmpError("A prior precision must be a square, symmetric and finite matrix, not all zero.")
        self.matrix = (entries + entries.T) / 2
        self._entries = self.matrix.tocoo()
        values = self._eigenvalues()
        tolerance = _ROUNDING * np.sqrt(len(values)) * values[-1]
        if values[0] < -tolerance:
            raise SpvmpError(f"A prior precision cannot have a negative eigenvalue, such as {values[0]:.3g}.")
        self.size, self.nullity = len(values), int((values <= tolerance).sum())
        self.log_det = float(np.log(values[self.nullity :]).sum())

    def rank(self, n_runs: int) -> int:
        if n_runs != self.size:
            raise ValueError(f"a precision of size {self.size} cannot serve {n_runs} runs of coefficients")
        return self.size - self.nullity

    def add_to(self, matrices: Array, columns: slice, block: Array) -> None:
        rows, others = self._places(len(block))
        matrices[..., columns, columns][..., rows, others] += self._entries.data[:, None, None] * block

    def times(self, runs: Array) -> Array:
        across = runs.swapaxes(0, 1)
        return (self.matrix @ across.reshape(self.size, -1)).reshape(across.shape).swapaxes(0, 1)

    def moments(self, means: Array, covariance: Array, size: int) -> tuple[Array, Array]:
        runs = means.reshape(len(means), -1, size)
        squares = np.einsum("gia,gib->ab", runs, self.times(runs))
        return squares, np.tensordot(self._entries.data, covariance[self._places(size)], 1)

    def null_space(self) -> Array:
        """Orthonormal columns that span what Q leaves unpenalised."""
        return np.linalg.eigh(self.matrix.toarray())[1][:, : self.nullity]

    def only(self, kept: Array) -> "PrecisionMatrix":
        """The precision of the `kept` runs when the others are held at zero."""
        return type(self)(self.matrix[kept][:, kept])

    def state(self) -> dict[str, Any]:
        """The form's name and the non-zero entries, as plain data."""
        entries = self._entries
        places = {"rows": entries.row, "columns": entries.col}
        return {"form": self.form, "size": self.size, **places, "values": entries.data}

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> "PrecisionMatrix":
        form = {each.form: each for each in (Banded, Sparse, Dense)}[state["form"]]
        places, shape = (state["rows"], state["columns"]), (state["size"], state["size"])
        return form(sparse.coo_array((state["values"], places), shape))

    def _eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self.matrix.toarray())

    def _places(self, size: int) -> tuple[Array, Array]:
        """The rows and columns, (entries, size, size), of the block that each entry of Q stands for."""
        within = np.arange(size)
        rows, columns = (size * each[:, None, None] for each in (self._entries.row, self._entries.col))
        return rows + within[:, None], columns + within


class Banded(PrecisionMatrix):
    """Zero beyond a few diagonals, as for a random walk or an autoregression."""

    form = "banded"

    def _eigenvalues(self) -> Array:
        lower = sparse.tril(self._entries)
        bands = np.zeros(((lower.row - lower.col).max() + 1, lower.shape[0]))
        bands[lower.row - lower.col, lower.col] = lower.data
        return linalg.eigvals_banded(bands, lower=True)


class Sparse(PrecisionMatrix):
    """Zero but for a few entries in each row, as for the neighbours on a map."""

    form = "sparse"


class Dense(PrecisionMatrix):
    """Any given matrix, such as the inverse of a phylogeny's covariance."""

    form = "dense"

    def add_to(self, matrices: Array, columns: slice, block: Array) -> None:
        matrices[..., columns, columns] += np.kron(self.matrix.toarray(), block)
