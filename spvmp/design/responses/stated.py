"""What is stated of each response beside the formula: its precision, its standard error or its trials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.frames import Table, is_distributed
from spvmp.design.expressions.batches import Batch
from spvmp.errors import SpvmpError
from spvmp.formula import Expr

ROLES = "precision", "se", "trials"


def as_column(data: Any, role: str, values: Any, name: str | None = None) -> tuple[Any, str]:
    """The data with these values, or the column that they name, as a column; and that column's name."""
    if isinstance(values, str) and name in (None, values):
        return data, values
    if is_distributed(data):
        raise SpvmpError(f"With a Dask frame, {role} must name a column. Add one with frame.assign(...).")
    table = Table(data)
    if name is None:
        name = role
        while name in table:
            name += "_"
    first = table.select(table.names[:1])
    if isinstance(values, str):
        values = table.select([values])[values]
    if np.shape(values) != (len(first),):
        raise SpvmpError(
            f"{role} must be a column's name or one number for each of the {len(first):,} rows, "
            f"not of shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(first.index):
        raise SpvmpError(
            f"The index of {role} is not the data's. Make it a column, or pass its to_numpy() if it is "
            "already in the order of the rows."
        )
    added = {name: values.array if isinstance(values, pd.Series) else np.asarray(values)}
    if isinstance(data, Mapping):
        return {**data, **added}, name
    return (data if isinstance(data, pd.DataFrame) else table.select(table.names)).assign(**added), name


def read_stated(role: str, node: Expr, batch: Batch) -> Array:
    values = batch.numbers(node)
    if role == "trials":
        rule, faulty = "whole numbers, and not negative", (values < 0) | (abs(values - values.round()) > 1e-6)
    else:
        rule, faulty = "greater than zero", (values < 1e-100) | (values > 1e100)
    if faulty.any():
        raise SpvmpError(
            f"The values of {role} must be {rule}, but {node.value} is {listing(values[faulty], 3)} in "
            f"{rows_where(batch.frame.index, faulty)}. Correct or drop those rows."
        )
    return values.round() if role == "trials" else values
