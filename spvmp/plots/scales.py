"""Placing a column along an axis, whether it holds numbers, dates, durations or levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

from spvmp.arrays import Array
from spvmp.plots.style import LETTERS, inches, plain

_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds")
_MOST_LEVEL_LABELS = 40


@dataclass(frozen=True)
class Scale:
    """Plain numbers. The subclasses place other kinds of column. `title` names the variable."""

    name: str
    title: str

    def place(self, values: Any) -> Array:
        """The values' coordinates along the axis."""
        return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)

    def folded(self, values: pd.Series, start: Any, period: float) -> Any:
        """The values moved by whole periods into the one that begins at `start`. Times count in days."""
        return start + (self.place(values) - start) % period

    def label(self, axis: Axis) -> None:
        """Give the axis its title and ticks."""
        axis.set_label_text(plain(self.title))


@dataclass(frozen=True)
class Dates(Scale):
    zone: Any

    def place(self, values: Any) -> Array:
        moments = pd.Series(values)
        if isinstance(moments.dtype, pd.PeriodDtype):
            moments = moments.dt.to_timestamp()
        return np.asarray(
            dates.date2num(pd.DatetimeIndex(pd.to_datetime(moments, utc=True)).tz_localize(None))
        )

    def folded(self, values: pd.Series, start: Any, period: float) -> Any:
        # A millisecond's grace keeps rounding from sending a cycle's first moment to its end.
        return start + pd.to_timedelta((self.place(values) - self.place([start]) + 1e-8) % period, "D")

    def label(self, axis: Axis) -> None:
        super().label(axis)
        locator = dates.AutoDateLocator(
            self.zone, minticks=2, maxticks=int(np.clip(2.2 * _length(axis), 5, 9))
        )
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))


@dataclass(frozen=True)
class Durations(Scale):
    unit: Any

    def place(self, values: Any) -> Array:
        return super().place(pd.to_timedelta(pd.Series(values)) / pd.Timedelta(1, self.unit))

    def folded(self, values: pd.Series, start: Any, period: float) -> Any:
        return start + (pd.to_timedelta(values) - start) % pd.Timedelta(days=period)

    def label(self, axis: Axis) -> None:
        axis.set_label_text(plain(f"{self.title} ({self.unit})"))


@dataclass(frozen=True)
class Levels(Scale):
    levels: tuple[Any, ...]

    def place(self, values: Any) -> Array:
        places = {level: place for place, level in enumerate(self.levels)}
        return np.array([places.get(value, np.nan) for value in values], dtype=float)

    def label(self, axis: Axis) -> None:
        super().label(axis)
        places = range(0, len(self.levels), -(-len(self.levels) // _MOST_LEVEL_LABELS))
        labels = [plain(self.levels[place]) for place in places]
        crowded = isinstance(axis, XAxis) and len(labels) * (max(map(len, labels)) + 1) > LETTERS * _length(
            axis
        )
        slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(places, labels, **slant)


def use_logs(ax: Axes) -> None:
    """A logarithmic x axis, with round numbers written out."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if high / low < 10 ** (_length(ax.xaxis) / 1.8) else (1,)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _length(axis: Axis) -> float:
    """In inches."""
    return inches(axis.axes)[0 if isinstance(axis, XAxis) else 1]


def name_of(table: pd.DataFrame, column: str) -> str:
    """The variable in one of a curve's columns, which has another name if its own is a summary's."""
    return next((name for name, new in table.attrs.get("renamed", {}).items() if new == column), column)


def scale_of(table: pd.DataFrame, name: str) -> Scale:
    """The scale that suits one of a curve's variables."""
    values, title = table[name], name_of(table, name)
    if name in table.attrs.get("factors", ()):
        return Levels(name, title, tuple(dict.fromkeys(values)))
    if pd.api.types.is_datetime64_any_dtype(values):
        return Dates(name, title, values.dt.tz or "UTC")
    if pd.api.types.is_timedelta64_dtype(values):
        longest = values.abs().max()
        return Durations(
            name, title, next((u for u in _UNITS if longest >= pd.Timedelta(**{u: 3})), _UNITS[-1])
        )
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return Scale(name, title)
    return Levels(name, title, tuple(dict.fromkeys(values)))
