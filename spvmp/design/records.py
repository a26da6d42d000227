"""What the design layer hands to the layers above it."""

from dataclasses import dataclass

import pandas as pd

from spvmp.arrays import Array
from spvmp.linalg.sparse_rows import SparseRows


@dataclass(frozen=True)
class PredictorRows:
    """One linear predictor's rows. Unseen groups have the codes -2, -3, ...; -1 means no group."""

    matrix: SparseRows
    offset: Array | None


@dataclass(frozen=True)
class NewRows:
    """Rows to predict. `rows` holds those where `complete` is true; `index` labels them all."""

    rows: tuple[PredictorRows, ...]
    complete: Array
    index: pd.Index


@dataclass(frozen=True)
class Training:
    """Rows with their response. `n_dropped` counts those lost to missing values."""

    rows: tuple[PredictorRows, ...]
    response: Array
    trials: Array | None
    weights: Array | None
    frame: pd.DataFrame
    n_dropped: int


@dataclass(frozen=True)
class Penalty:
    """Coefficients that are independent N(0, sd²), where sd = 1 gives a curve of mean square 1."""

    name: str
    columns: slice


@dataclass(frozen=True)
class Smooth:
    """One curve or surface.

    `variables` are the data's columns under its arguments. `by` is the column that splits or
    multiplies it, and `level` is that column's value for this curve (None if it multiplies).
    `coefficients` takes theta to the coefficients of the basis of the predictor's `term`-th smooth term.
    """

    name: str
    variables: tuple[str, ...]
    by: str | None
    level: bool | int | float | str | None
    n_linear: int
    penalties: tuple[Penalty, ...]
    term: int
    coefficients: Array


@dataclass(frozen=True)
class EffectBlock:
    """Effects of one group that share a covariance matrix or, if `spline`, one variance.

    The user's effects are `to_user` times the internal ones, whose columns are whitened.
    `scales` is the standard deviation of each of the user's columns, and 1 for the intercept.
    """

    names: tuple[str, ...]
    columns: slice
    to_user: Array
    scales: Array
    spline: bool
