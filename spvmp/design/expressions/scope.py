"""What a function in a formula can see: what has been learned, and the rows that it is applied to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.column_types import Form
from spvmp.design.data.values import Labels
from spvmp.errors import SpvmpError
from spvmp.formula.syntax import Expr

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Scope:
    """What expressions need besides the rows.

    Dates count days from `origin`, in microseconds since 1970, and dates in quotes are read in `zone`.
    `states` holds what each learned function, such as `scale(x)`, took from the training rows, and
    the `Form` of each column that is compared or passed to a caller's function.
    """

    origin: int = 0
    zone: str | None = None
    states: dict[str, Array] = field(default_factory=dict)
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def instant(self, text: str) -> np.datetime64:
        """The date that a formula writes in quotes."""
        try:
            date = pd.Timestamp(pd.to_datetime(text, format="ISO8601"))
            date = date if date.tz else date.tz_localize(self.zone or "UTC")
            return date.tz_convert(None).to_datetime64()
        except ValueError:
            raise SpvmpError(f'{text!r} is not a date. Write it as "2024-12-31".') from None

    def days(self, times: Any) -> Array:
        return (times - np.datetime64(self.origin, "us") if times.dtype.kind == "M" else times) / _DAY


class Evaluator(Protocol):
    """Rows on which a function evaluates its own arguments. `Batch` documents the methods."""

    @property
    def frame(self) -> pd.DataFrame: ...
    @property
    def scope(self) -> Scope: ...
    @property
    def memo(self) -> dict[Any, Any]: ...
    def __len__(self) -> int: ...
    def evaluate(self, node: Expr) -> Any: ...
    def operand(self, node: Expr, value: Any = None) -> Array: ...
    def labels(self, node: Expr) -> Labels: ...
    def numbers(self, node: Expr) -> Array: ...
    def form(self, node: Expr) -> Form | None: ...
    def zone(self, node: Expr) -> str | None: ...
    def instant(self, text: str, beside: Expr) -> np.datetime64: ...
    def rounded_like(self, node: Expr, numbers: Array) -> Array: ...
