"""Values and rows as messages show them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from spvmp.arrays import Array

_LONGEST_VALUE = 40


def listing(values: Sequence[Any] | Array | pd.Index, most: int = 5) -> str:
    """The first few values, with text in quotes, and how many more there are."""
    first = pd.Index(values[:most], tupleize_cols=False).tolist()
    shown = ", ".join(
        repr(value[:_LONGEST_VALUE]) if isinstance(value, str) else str(value) for value in first
    )
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def rows_where(index: pd.Index, mask: Array) -> str:
    """The labels of the marked rows."""
    return f"row{'s' * bool(mask.sum() > 1)} {listing(index[mask])}"
