"""How the fitted frame held a column, so that comparisons and the caller's functions always see it so.

New rows, and the grid of a curve, may hold an ordered factor as plain text or a date in another zone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.values import Labels, Value, kind_of, local, locate, unwrapped, zone_of
from spvmp.errors import SpvmpError


@dataclass(frozen=True)
class Form:
    """`cell` is "bytes", "interval", "date", "day" (a `datetime.date`), "period" or "".

    `unit` is a date's zone, or a period's dtype. `categories` are a categorical's, with the unused ones.
    """

    cell: str = ""
    unit: str | None = None
    ordered: bool = False
    categories: tuple[Any, ...] = ()

    @staticmethod
    def of(column: pd.Series, value: Value) -> "Form":
        column = unwrapped(column)
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        cells = column.cat.categories if categorical else column
        if isinstance(cells.dtype, pd.PeriodDtype):
            return Form("period", cells.dtype.name)
        kind = kind_of(value.levels if isinstance(value, Labels) else value)
        if cells.dtype == object and pd.api.types.infer_dtype(cells) == "date":
            return Form("day")
        if kind == "date":
            return Form("date", zone_of(column))
        if kind == "duration" or not isinstance(value, Labels):
            return Form()
        cell = ""
        if isinstance(cells.dtype, pd.IntervalDtype) and cells.dtype.subtype.kind in "iuf":
            cell = "interval"
        elif pd.api.types.infer_dtype(cells) == "bytes":
            cell = "bytes"
        if not categorical:
            return Form(cell)
        return Form(cell, None, bool(column.cat.ordered), tuple(value.levels.tolist()))

    def merge(self, other: "Form") -> "Form":
        return replace(self, categories=tuple(dict.fromkeys([*self.categories, *other.categories])))

    def to_state(self) -> Array:
        return np.array([self.cell, self.unit, self.ordered, *self.categories], dtype=object)

    @staticmethod
    def from_state(state: Array) -> "Form":
        return Form(state[0], state[1], state[2], tuple(state[3:]))

    def categorise(self, labels: Labels, name: str) -> Labels:
        """The same rows with the fitted categories as their levels, followed by any new ones."""
        known = np.array(self.categories, dtype=object if isinstance(self.categories[0], str) else None)
        places = locate([labels.levels], [known], name)
        new = (places < 0) & np.isin(np.arange(len(places)), labels.codes)
        if self.ordered and new.any():
            raise SpvmpError(
                f"{name} has levels with no place in its fitted order: {listing(labels.levels[new])}. "
                f"The order is {listing(known, 10)}."
            )
        places[new] = len(known) + np.arange(new.sum())
        levels = np.concatenate([known, labels.levels[new]]) if new.any() else known
        return Labels(places[labels.codes], levels, stated=True)

    def series(self, value: Value) -> pd.Series:
        """Values, already categorised if need be, as the fitted frame held them."""
        cells = local(value.levels if isinstance(value, Labels) else value, self.zone)
        if self.cell == "period":
            cells = pd.PeriodIndex(cells, dtype=self.unit)
        elif self.cell == "day":
            cells = pd.Index(cells.date, dtype=object)
        elif self.cell in ("bytes", "interval"):
            cells = pd.Index([text.encode() if self.cell == "bytes" else _interval(text) for text in cells])
        if not isinstance(value, Labels):
            return pd.Series(cells, copy=True)
        if self.categories:
            return pd.Series(pd.Categorical.from_codes(value.codes, cells, self.ordered), copy=True)
        return pd.Series(cells[value.codes])

    @property
    def zone(self) -> str | None:
        return self.unit if self.cell == "date" else None


def _interval(text: str) -> Any:
    """The inverse of str() for an interval of numbers. Any other text stays as it is."""
    try:
        closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[:1] + text[-1:]]
        low, high = (int(end) if end.lstrip("-").isdigit() else float(end) for end in text[1:-1].split(", "))
        return pd.Interval(low, high, closed)
    except (KeyError, ValueError):
        return text
