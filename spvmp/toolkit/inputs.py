"""Checks that turn what a user passes into plain arrays. `what` names the argument in a refusal."""

from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from spvmp.arguments import brief
from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.linalg.sparse.sparse_rows import SparseRows

Kind = TypeVar("Kind")


def node_name(given: Any) -> str:
    if not isinstance(given, str) or not given:
        raise SpvmpError(f"A node's first argument is its name, as text, not {brief(given)}.")
    return given


def node_of_kind(what: str, given: Any, kind: type[Kind]) -> Kind:
    if not isinstance(given, kind):
        raise SpvmpError(f"{what} must be a {kind.__name__} node, not {brief(given)}.")
    return given


def numbers(what: str, given: Any) -> Array:
    """A dense copy in doubles, which may hold NaN and infinities."""
    try:
        values = np.asarray(given.toarray() if sparse.issparse(given) else given)
        if values.dtype.kind in "biufO" and given is not None and not np.ma.is_masked(given):
            return values.astype(float)
    except (TypeError, ValueError):
        pass
    raise SpvmpError(f"{what} must hold real numbers only, but is {brief(given)}.")


def finite(what: str, given: Any) -> Array:
    values = numbers(what, given)
    if not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(values))[0]
        place = f" at {first.tolist()}" if values.ndim else ""
        raise SpvmpError(f"{what} must be finite, but is {values[tuple(first)]}{place}.")
    return values


def above(what: str, given: Any, least: float = 0) -> float:
    value = finite(what, given)
    if value.ndim or not value > least:
        raise SpvmpError(f"{what} must be a number above {least:g}, not {brief(given)}.")
    return float(value)


def vector(what: str, given: Any, size: int) -> Array:
    """One number stands for `size` copies."""
    values = finite(what, given)
    if values.shape not in {(), (size,)}:
        raise SpvmpError(f"{what} must be one number or a vector of {size:,}, but has shape {values.shape}.")
    return np.full(size, values)


def positive_definite(what: str, given: Any, size: int) -> Array:
    """One number, or a vector, stands for a diagonal matrix."""
    values = finite(what, given)
    if values.shape not in {(), (size,), (size, size)}:
        raise SpvmpError(
            f"{what} must be one number, a diagonal of {size} or a {size} x {size} matrix, "
            f"but has shape {values.shape}."
        )
    matrix = values if values.ndim == 2 else np.diag(np.full(size, values))
    try:
        sds = np.linalg.norm(np.linalg.cholesky(matrix), axis=1)
    except np.linalg.LinAlgError:
        raise SpvmpError(f"{what} must be positive{' definite' * (values.ndim == 2)}.") from None
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(sds, sds)).any():
        raise SpvmpError(f"{what} must be symmetric.")
    return (matrix + matrix.T) / 2


def neighbouring(what: str, given: Any, size: int) -> slice:
    """Some of `size` columns, side by side. None is all of them."""
    places = _places(slice(None) if given is None else given, size)
    if not places or places[0] < 0 or places[-1] >= size or (np.diff(places) != 1).any():
        raise SpvmpError(
            f"{what} must be neighbouring columns from 0 to {size - 1}, in order, "
            f"such as slice(0, {size}), not {brief(given)}."
        )
    return slice(places[0], places[-1] + 1)


def _places(given: Any, size: int) -> list[int]:
    if isinstance(given, slice):
        # Python would clip a slice that overshoots, and so hide a miscount.
        ends = [end for end in (given.start, given.stop) if end is not None]
        inside = all(isinstance(end, Integral) and abs(int(end)) <= size for end in ends)
        return list(range(size)[given]) if inside and given.step in (None, 1) else []
    places = np.atleast_1d(np.asarray(given, object)).tolist()
    whole = all(isinstance(place, Integral) and not isinstance(place, bool) for place in places)
    return [int(place) for place in places] if whole else []


def design_rows(what: str, given: Any, n_rows: int, columns: slice) -> SparseRows:
    """A dense or sparse matrix that multiplies the coefficients in `columns`."""
    matrix = given if sparse.issparse(given) else finite(what, given)
    shape = n_rows, columns.stop - columns.start
    if matrix.shape != shape:
        raise SpvmpError(
            f"{what} must have shape {shape}, a row for each response and a column for each coefficient, "
            f"but has shape {matrix.shape}."
        )
    matrix = sparse.csr_array(matrix)
    counts = np.diff(matrix.indptr)
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    places, values = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
    places[filled], values[filled] = matrix.indices + columns.start, finite(what, matrix.data)
    return SparseRows(places, values)
