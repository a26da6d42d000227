"""The few types that every column is read into, whatever its dtype.

A value is `Labels`, or an array of booleans, integers, floats, dates (in UTC) or durations.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.errors import SpvmpError

_NUMBERS = ("floating", "mixed-integer-float", "decimal", "empty")
_KINDS = {"M": "date", "m": "duration", "O": "text", "U": "text"}
# Integers that span no more than this many times their count are tallied in a table, not hashed.
_SPARSEST_TABLE = 4
# The powers of ten that a double holds exactly.
_POWERS = np.array([float(10**power) for power in range(23)])


@dataclass(frozen=True)
class Labels:
    """Row i is `levels[codes[i]]`. The levels are sorted unless their order was `stated`."""

    codes: Array
    levels: Array
    stated: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array) -> "Labels":
        return replace(self, codes=self.codes[rows])


Value: TypeAlias = Array | Labels


def kind_of(values: Array) -> str:
    """ "number", "text", "date" or "duration": values of different kinds never match."""
    return _KINDS.get(values.dtype.kind, "number")


def zone_of(column: pd.Series) -> str | None:
    """The name of a column's time zone, or "UTC" for a zone that pandas could not find again by name."""
    column = unwrapped(column)
    if column.dtype == object and pd.api.types.infer_dtype(column) == "datetime":
        zone = next((value.tzinfo for value in column.dropna()), None)
    else:
        dtype = getattr(column.dtype, "pyarrow_dtype", column.dtype)
        zone = getattr(dtype.categories if isinstance(dtype, pd.CategoricalDtype) else dtype, "tz", None)
    if zone is None:
        return None
    names = [str(zone), *re.findall(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", str(zone))]
    if isinstance(zone, datetime.tzinfo) and (offset := zone.utcoffset(None)) is not None:
        names.append(str(datetime.timezone(offset)))
    return next(filter(_is_zone, names), "UTC")


def _is_zone(name: str) -> bool:
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return False
    return True


def local(values: Array, zone: str | None) -> pd.Index:
    """Values as the data held them: dates in their own `zone`."""
    index = pd.Index(values)
    return index.tz_localize("UTC").tz_convert(zone) if zone and values.dtype.kind == "M" else index


def unwrapped(column: pd.Series) -> pd.Series:
    """An Arrow dictionary as a categorical, and any other column as it is."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return column.array.__arrow_array__().to_pandas()
    return column


def narrow_type(column: pd.Series) -> np.dtype | None:
    """The type of a column of floats that are less precise than doubles."""
    dtype = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8 else None


def as_written(values: Array, narrow: np.dtype) -> Array:
    """Widened floats as the short decimals that they stood for: 0.2, not 0.20000000298."""
    with np.errstate(all="ignore"):
        decimals = np.finfo(narrow).precision - 1 - np.floor(np.log10(np.abs(values)))
        scales = _POWERS[np.nan_to_num(decimals).clip(0, len(_POWERS) - 1).astype(np.intp)]
        short = np.round(values * scales) / scales
        return np.where(short.astype(narrow) == values, short, values)


def read_column(column: pd.Series, name: str) -> tuple[Value, Array]:
    """A column's values, and which are missing. Blank text is missing."""
    column = unwrapped(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _read_categories(column.array.codes, column.dtype.categories, name, stated=True)
    missing = np.asarray(pd.isna(column.array))
    kind = column.dtype.kind
    if kind in "OUSV":
        kind = _kind_of_objects(column, name)
    try:
        if kind == "U":
            codes, categories = pd.factorize(column)
            return _read_categories(codes, categories, name, stated=False)
        values = _read_array(column, kind)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise SpvmpError(f"The column {name!r} cannot be read as numbers, dates or text: {error}.") from None
    if kind == "f" and (narrow := narrow_type(column)) is not None:
        values = as_written(values, narrow)
    return values, missing | np.isnan(values) if kind == "f" else missing


def _kind_of_objects(column: pd.Series, name: str) -> str:
    if isinstance(column.dtype, pd.StringDtype):
        return "U"
    present = column.dropna().to_numpy(object)
    inferred = pd.api.types.infer_dtype(present)
    if inferred == "mixed" and not all(map(pd.api.types.is_scalar, present)):
        raise SpvmpError(f"The column {name!r} holds lists or other objects. Each cell must hold one value.")
    if inferred in _NUMBERS:
        return "f"
    if inferred.startswith(("date", "period")):
        return "M"
    return {"integer": "i", "boolean": "b", "complex": "c", "timedelta": "m"}.get(inferred, "U")


def read_times(column: pd.Series, kind: str) -> Array:
    """Dates in UTC if `kind` is "M", and durations if it is "m"."""
    if kind == "m":
        return pd.TimedeltaIndex(pd.to_timedelta(column)).to_numpy()
    column = column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
    dates = column.to_numpy(object, na_value=None) if isinstance(column.dtype, pd.ArrowDtype) else column
    return pd.DatetimeIndex(pd.to_datetime(dates, utc=True)).tz_convert(None).to_numpy()


def _read_array(column: pd.Series, kind: str) -> Array:
    if kind == "c":
        raise TypeError("its numbers are complex")
    if kind in "Mm":
        return read_times(column, kind)
    dtype = {"b": np.bool_, "i": np.int64, "u": np.uint64, "f": np.float64}[kind]
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return np.ascontiguousarray(column.to_numpy(), dtype)
    return column.to_numpy(dtype, na_value=np.nan if kind == "f" else dtype(0))


def _read_categories(codes: Array, categories: pd.Index, name: str, stated: bool) -> tuple[Labels, Array]:
    held = categories.to_numpy(object)
    if stated and categories.inferred_type not in ("string", "interval", "mixed", "mixed-integer"):
        levels = as_labels(read_column(categories.to_series(), name)[0])
        return Labels(codes.astype(np.intp), levels.levels[levels.codes], stated), codes < 0
    decoded = (
        each.decode(errors="backslashreplace") if isinstance(each, bytes) else str(each) for each in held
    )
    # Trailing NULs are padding, which NumPy would drop when the levels are stored.
    texts = np.array([text.rstrip("\0") for text in decoded], dtype=object)
    renumbered, levels = pd.factorize(texts, sort=not stated)
    # The code -1 of a missing value reads the extra last entry.
    missing = np.array([*(not text.strip() for text in texts), True])[codes]
    return Labels(np.append(renumbered, 0)[codes], levels, stated), missing


def as_labels(value: Value) -> Labels:
    """Each distinct value as a level. Whole floats become integers, so that 10.0 is the level 10."""
    if isinstance(value, Labels):
        return value
    if value.dtype.kind == "f" and (np.abs(value) < 2**62).all() and (np.floor(value) == value).all():
        value = value.astype(np.int64)
    if value.dtype.kind == "i" and len(value):
        low = int(value.min())
        if (span := int(value.max()) - low) < _SPARSEST_TABLE * len(value):
            shifted = value - low if low else value
            present = np.zeros(span + 1, bool)
            present[shifted] = True
            codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
            return Labels(codes.astype(np.intp, copy=False), np.flatnonzero(present) + low)
    codes, levels = pd.factorize(value.astype(object) if value.dtype.kind == "U" else value, sort=True)
    return Labels(codes, np.asarray(levels))


def cross(parts: Sequence[Labels]) -> tuple[Array, tuple[Array, ...]]:
    """Number the combinations that occur, in order. Returns each row's number, and each part's levels."""
    codes, places = np.zeros(len(parts[0]), np.int64), list[Array]()
    for part in parts:
        count = max(len(part.levels), 1)
        combined = as_labels(
            codes * count + part.codes if places else part.codes.astype(np.int64, copy=False)
        )
        earlier, own = np.divmod(combined.levels, count)
        codes, places = combined.codes, [*(each[earlier] for each in places), own]
    return codes, tuple(part.levels[each] for part, each in zip(parts, places, strict=True))


def locate(keys: Sequence[Array], known: Sequence[Array], name: str) -> Array:
    """The place of each combination of `keys` among the `known` ones, or -1."""
    if len(keys[0]) == 0:
        return np.empty(0, np.intp)
    for given, fitted in zip(keys, known, strict=True):
        if kind_of(given) != kind_of(fitted):
            raise SpvmpError(
                f"{name} was fitted with {kind_of(fitted)} values ({listing(fitted, 3)}) but is now given "
                f"{kind_of(given)} values ({listing(given, 3)}), which cannot match. Convert the column."
            )
    if all(np.array_equal(given, fitted) for given, fitted in zip(keys, known, strict=True)):
        return np.arange(len(keys[0]))
    keys = [_same_when_narrow(given, fitted) for given, fitted in zip(keys, known, strict=True)]
    return _index(known).get_indexer(_index(keys))


def _same_when_narrow(given: Array, fitted: Array) -> Array:
    """Replace each fraction that is a fitted one in single precision, or the reverse, by that one."""
    if not given.dtype.kind == fitted.dtype.kind == "f":
        return given
    fitted = np.unique(fitted)
    with np.errstate(over="ignore", invalid="ignore"):
        ours, theirs = given.astype(np.float32), fitted.astype(np.float32)
        first, beyond = np.searchsorted(theirs, ours), np.searchsorted(theirs, ours, side="right")
        twins = fitted[first.clip(max=len(fitted) - 1)]
        same = (beyond - first == 1) & ((ours == given) | (ours == twins)) & (ours % 1 != 0)
    return np.where(same, twins, given)


def _index(keys: Sequence[Array]) -> pd.Index:
    comparable = [key.astype(np.int64) if key.dtype == bool else key for key in keys]
    return pd.Index(comparable[0]) if len(keys) == 1 else pd.MultiIndex.from_arrays(comparable)


def storable(levels: Array) -> Array:
    """Levels as an array that can be saved without pickling."""
    return levels.astype(str) if levels.dtype == object else levels
