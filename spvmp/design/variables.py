"""What is remembered of each column that a formula uses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array


@dataclass(frozen=True)
class Variable:
    """A column's `kind` is "number", "date", "duration" or "factor".

    A column that serves only as a factor or to name groups is a "factor", whatever its type. `levels`
    is set for every column that serves so at all. `low`, `high` and `centre` are on the number line
    of `to_numbers`. Dates count days from `origin` (microseconds since 1970, UTC if there is a `zone`).
    """

    name: str
    kind: str
    low: float
    high: float
    centre: float
    levels: Array | None
    commonest: int
    origin: int
    zone: str | None

    @property
    def typical(self) -> Any:
        """The commonest level, or else the mean, as the data would hold it."""
        if self.levels is not None:
            return self._localise(pd.Index(self.levels[[self.commonest]])).tolist()[0]
        return self.to_values(np.array([self.centre])).tolist()[0]

    def grid(self, points: int) -> pd.Index:
        """A factor's levels, or `points` even steps over the training range, as the data would hold them."""
        if self.kind == "factor":
            return self._localise(pd.Index(self.levels))
        return self.to_values(np.linspace(self.low, self.high, points))

    def to_numbers(self, values: Any) -> Array:
        """Numbers as they are; dates and durations in days."""
        if self.kind == "date":
            dates = pd.DatetimeIndex(values)
            dates = dates if dates.tz is None else dates.tz_convert(None)
            return (dates.to_numpy() - np.datetime64(self.origin, "us")) / np.timedelta64(1, "D")
        if self.kind == "duration":
            return pd.TimedeltaIndex(values).to_numpy() / np.timedelta64(1, "D")
        return np.asarray(values, dtype=float)

    def to_values(self, numbers: Array) -> pd.Index:
        """The inverse of `to_numbers`."""
        if self.kind not in ("date", "duration"):
            return pd.Index(numbers)
        elapsed = np.round(numbers * 86_400e6).astype("timedelta64[us]")
        start = np.datetime64(self.origin, "us") if self.kind == "date" else np.timedelta64(0, "us")
        return self._localise(pd.Index(elapsed + start))

    def _localise(self, values: pd.Index) -> pd.Index:
        return values if self.zone is None else values.tz_localize("UTC").tz_convert(self.zone)
