"""A data frame as plain values, for a fit that is saved with its rows."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.data.values import Labels, local, read_column, unwrapped, zone_of
from spvmp.errors import SpvmpError
from spvmp.io.limits import DamagedFile


def pack(frame: pd.DataFrame) -> dict[str, Any]:
    levels = [frame.index.get_level_values(place) for place in range(frame.index.nlevels)]
    return {
        "index": tuple((level.name, _pack_values(pd.Series(level))) for level in levels),
        "columns": tuple((name, _pack_values(column)) for name, column in frame.items()),
    }


def unpack(packed: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame({name: _unpack_values(values) for name, values in packed["columns"]})
    levels = [pd.Index(_unpack_values(values)).rename(name) for name, values in packed["index"]]
    frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame


def _pack_values(column: pd.Series) -> tuple[Any, ...]:
    """Nullable, Arrow and other types become the plain values that a fit reads them as."""
    column = unwrapped(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _pack_values(pd.Series(column.cat.categories))
        # Categories such as b"a" and "a" are one level.
        places, distinct = pd.factorize(_unpack_values(categories), use_na_sentinel=False)
        if len(distinct) < len(places):
            codes = np.append(places, -1)[column.cat.codes]
            return "category", codes, _pack_values(pd.Series(distinct)), bool(dtype.ordered)
        return "category", column.cat.codes.to_numpy(), categories, bool(dtype.ordered)
    if isinstance(dtype, pd.PeriodDtype):
        return "period", column.array.asi8, dtype.name
    if isinstance(dtype, pd.IntervalDtype):
        ends = (_pack_values(pd.Series(end)) for end in (column.array.left, column.array.right))
        return "interval", *ends, dtype.closed
    values = column.to_numpy()
    if values.dtype.kind in "biuf":
        return "plain", values
    cells = values.astype(object) if values.dtype.kind == "S" else values
    types = set(map(type, cells)) if cells.dtype == object else set()
    if types and types <= {bytes, np.bytes_}:
        return "bytes", np.array([cell.decode("latin-1") for cell in cells], dtype=object)
    if not (types and types <= {bool, int, float, str, type(None)}):
        # An index may hold what no column could, such as tuples.
        with suppress(SpvmpError):
            return _pack_as_read(column)
    return "plain", np.fromiter(map(_plain, cells), object, len(cells))


def _pack_as_read(column: pd.Series) -> tuple[Any, ...]:
    value, missing = read_column(column, "")
    if not isinstance(value, Labels):
        if value.dtype.kind == "M" and (zone := zone_of(column)):
            return "zoned", value, zone
        if value.dtype.kind in "fMm" or not missing.any():
            return "plain", value
    present = value[~missing]
    cells = np.full(len(value), None)
    cells[~missing] = present.levels[present.codes] if isinstance(present, Labels) else present
    return "plain", cells


def _plain(value: Any) -> Any:
    if type(value) in (bool, int, float, str) or isinstance(value, np.integer | np.floating | np.bool_):
        return value
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return None if pd.isna(value) is True else str(value)


def _unpack_values(packed: tuple[Any, ...]) -> pd.Series:
    match packed:
        case ("plain", np.ndarray() as values):
            return pd.Series(values)
        case ("zoned", np.ndarray() as stamps, str(zone)) if not zone.startswith("dateutil"):
            # pandas would open a "dateutil/..." zone as a file.
            return pd.Series(local(stamps, zone))
        case ("bytes", np.ndarray() as texts):
            return pd.Series([text.encode("latin-1") for text in texts], dtype=object)
        case ("period", np.ndarray() as ordinals, str(dtype)):
            return pd.Series(pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)))
        case ("interval", left, right, str(closed)):
            return pd.Series(
                pd.IntervalIndex.from_arrays(_unpack_values(left), _unpack_values(right), closed)
            )
        case ("category", np.ndarray() as codes, categories, bool(ordered)):
            return pd.Series(pd.Categorical.from_codes(codes, _unpack_values(categories), ordered))
    raise DamagedFile("a column of its rows is of an unknown kind")
