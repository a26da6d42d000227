"""The rows that a fit can use, with their weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.frames import Table
from spvmp.design.data.values import Labels, kind_of, read_column
from spvmp.design.expressions.batches import Batch, Scope
from spvmp.design.responses.base import Response
from spvmp.errors import SpvmpError


def read_observed(
    table: Table, names: tuple[str, ...], response: Response, weights: Any, scope: Scope
) -> tuple[Batch, int]:
    """The complete rows that have some weight, and how many rows were lost to missing values."""
    frame = table.select(list(dict.fromkeys([*names, weights])) if isinstance(weights, str) else names)
    batch, complete = response.reader.batch(response.node, frame, names, scope)
    keep = complete
    if weights is not None:
        values, missing = _read_weights(weights, frame)
        complete = complete & ~missing
        batch, keep = replace(batch, weights=values, mass=values), complete & (values > 0)
    batch = batch.take(keep)
    if (trials := response.reader.mass(response, batch)) is not None:
        batch = replace(batch, mass=trials * (1 if batch.weights is None else batch.weights)).take(trials > 0)
    return batch, int(len(frame) - complete.sum())


def no_rows(table: Table, names: tuple[str, ...]) -> SpvmpError:
    frame = table.select(names)
    gaps = {name: int(read_column(frame[name], name)[1].sum()) for name in names}
    if not len(frame):
        return SpvmpError("The data has no rows.")
    counts = ", ".join(f"{name} ({count:,})" for name, count in gaps.items() if count)
    return SpvmpError(
        f"No rows are left of {len(frame):,}: each has a missing value, or no weight or trials."
        + (f" Values are missing in {counts}." if counts else "")
    )


def _read_weights(weights: Any, frame: pd.DataFrame) -> tuple[Array, Array]:
    if isinstance(weights, str):
        weights = frame[weights]
    elif (
        isinstance(weights, pd.Series)
        and len(weights) == len(frame)
        and not weights.index.equals(frame.index)
    ):
        raise SpvmpError(
            "The weights' index is not the data's. Make them a column, or pass weights.to_numpy() "
            "if they are already in the order of the rows."
        )
    elif not isinstance(weights, pd.Series):
        weights = np.array(weights, dtype=None if hasattr(weights, "dtype") else object)
    if weights.shape != (len(frame),):
        raise SpvmpError(
            f"The weights must be a column's name or one number for each of the {len(frame):,} rows, "
            f"not of shape {weights.shape}."
        )
    values, missing = read_column(pd.Series(weights), "weights")
    if isinstance(values, Labels) or kind_of(values) != "number":
        raise SpvmpError(f"The weights must be numbers, not {listing(pd.unique(weights), 3)}.")
    values = np.where(missing, 0.0, values)
    if (faulty := (values < 0) | (values > 1e100)).any():
        raise SpvmpError(
            f"The weights are negative or infinite ({listing(values[faulty], 3)}) in "
            f"{rows_where(frame.index, faulty)}. A weight is the number of times that its row occurs."
        )
    return values, missing
