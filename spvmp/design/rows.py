"""Rows in a design's basis."""

from dataclasses import dataclass

import pandas as pd

from spvmp.arrays import Array
from spvmp.linalg.sparse.sparse_rows import SparseRows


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
    """Rows with their response. `n_dropped` counts those lost to missing values.

    `known` holds the rest of a response that is more than one number, such as a count's "trials".
    """

    rows: tuple[PredictorRows, ...]
    response: Array
    known: dict[str, Array]
    weights: Array | None
    frame: pd.DataFrame
    n_dropped: int

    @property
    def trials(self) -> Array | None:
        return self.known.get("trials")
