"""Choose a predictor's coefficients, given the mean cross-products of its basis.

Everything here is algebra on that small matrix: centring the smooths, dropping collinear columns
and whitening the unpenalised ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.design import rank
from spvmp.design.predictors import SharedBasis
from spvmp.design.terms.smooths import Curve

# Whitened coefficients this large, on a basis of unit columns, can only be cancelling each other.
_CANCELLING = 1e4
_LARGEST_SOLVABLE = 1e6
_MOST_AMPLIFICATION = 1e13


class Unpenalised(NamedTuple):
    """The whitened unpenalised coefficients. The columns are the fixed effects, then the smooths' lines."""

    kept: Array  # which columns are not collinear with earlier ones
    transform: Array  # (basis, kept)
    to_columns: Array  # (kept, kept)
    standardised: Array
    constant: Array | None
    alias: Array | None


def whiten_unpenalised(
    basis: SharedBasis, gram: Array, expansion: Array, curves: Sequence[Curve]
) -> Unpenalised:
    """`expansion` makes the fixed effects from the blocks' columns, and each curve has its `lines`."""
    units = _unit_columns(basis, gram, curves)
    n_block_columns, n_effects = expansion.shape
    n_lines = units.shape[1] - n_block_columns
    recipe = np.zeros((n_block_columns + n_lines, n_effects + n_lines))
    recipe[:n_block_columns, :n_effects] = expansion / units.diagonal()[:n_block_columns, None]
    recipe[n_block_columns:, n_effects:] = np.eye(n_lines)
    # A few rows with the same cross-products as the training rows stand in for them.
    root = rank.square_root(units.T @ gram @ units)
    columns, sizes = root @ recipe, np.linalg.norm(recipe, axis=0)
    kept = rank.independent(columns, sizes)
    while True:
        orthonormal, to_columns = rank.whiten(columns[:, kept])
        whitened = recipe[:, kept] @ to_columns
        whitened[:n_block_columns] = _shortest(whitened[:n_block_columns], root[:, :n_block_columns])
        # What is new in a column may be only the earlier columns' rounding errors, or too faint to solve for.
        spurious = sizes[kept] @ np.abs(to_columns) > _MOST_AMPLIFICATION
        spurious |= np.abs(whitened).max(axis=0) > _LARGEST_SOLVABLE
        if not spurious.any():
            break
        kept[np.flatnonzero(kept)[spurious.argmax()]] = False

    ones = root[:, 0]
    means = orthonormal.T @ ones
    constant = means if np.linalg.norm(ones - orthonormal @ means) < 1e-6 else None
    alias = None
    if (dropped := ~kept & (np.arange(len(kept)) < n_effects)).any():
        ties = (recipe[:, dropped] - whitened @ (orthonormal.T @ columns[:, dropped])) / np.maximum(
            sizes[dropped], 1e-300
        )
        # Unrelated weights, so that the ties broken by one row cannot cancel.
        alias = units @ ties @ np.sqrt(np.arange(2, 2 + dropped.sum()) + np.pi)
    standardised = _standardised(columns[:, kept], ones, to_columns, means)
    return Unpenalised(kept, units @ whitened, to_columns, standardised, constant, alias)


def _shortest(coefficients: Array, root: Array) -> Array:
    """The same functions without large cancelling parts, which arise as every block spans the constant."""
    if np.abs(coefficients).max(initial=0) < _CANCELLING:
        return coefficients
    return np.linalg.lstsq(root, root @ coefficients, rcond=1e-9)[0]


def _unit_columns(basis: SharedBasis, gram: Array, curves: Sequence[Curve]) -> Array:
    """The blocks' columns and the curves' lines in terms of the basis, each of a size near 1."""
    sizes = []
    for block, span in zip(basis.blocks, basis.spans, strict=False):
        # Sized by the cell's share of the rows, since a column's own size may be all rounding error.
        shares = gram.diagonal()[span][:: block.width]
        sizes.append(np.repeat(np.sqrt(np.where(shares > 0, shares, 1)), block.width))
    scales = np.concatenate(sizes)
    units = [np.eye(len(gram), len(scales)) / scales]
    for curve in curves:
        own = gram[curve.columns, curve.columns]
        # A line that is flat on these rows must stay too small to count.
        norms = np.sqrt(np.maximum(np.sum(curve.lines * (own @ curve.lines), axis=0), 1e-4 * own.trace()))
        units.append(placed(curve.lines / norms, curve.columns, len(gram)))
    return np.hstack(units)


def placed(coefficients: Array, columns: slice, size: int) -> Array:
    """Coefficients of some `columns`, as coefficients of the whole basis."""
    whole = np.zeros((size, coefficients.shape[1]))
    whole[columns] = coefficients
    return whole


def _standardised(columns: Array, ones: Array, to_columns: Array, means: Array) -> Array:
    """From whitened coefficients to those of columns with unit variance, centred if one is the intercept."""
    sizes = np.linalg.norm(columns, axis=0)
    spreads = np.linalg.norm(columns - np.outer(ones, ones @ columns), axis=0)
    intercept = spreads <= rank.TOLERANCE * sizes
    standardised = (spreads if intercept.any() else sizes)[:, None] * to_columns
    standardised[intercept] = means
    return standardised
