"""A data frame as plain values, for a fit that is saved with its rows."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.results.archive import DamagedFile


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
    """Nullable, Arrow and period types become their NumPy equivalents, which fit and predict the same."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _pack_values(pd.Series(column.cat.categories))
        return "category", column.cat.codes.to_numpy(), categories, bool(column.cat.ordered)
    if isinstance(column.dtype, pd.PeriodDtype):
        return _pack_values(column.dt.to_timestamp())
    if column.dtype.kind == "M" and column.dt.tz is not None:
        stamps = pd.DatetimeIndex(column)
        return "zoned", stamps.tz_convert(None).to_numpy(), _zone_name(stamps)
    values = column.to_numpy()
    if values.dtype != object:
        return "plain", values
    if pd.api.types.infer_dtype(values) in ("date", "datetime"):
        return _pack_values(pd.to_datetime(column))
    return "plain", np.fromiter(map(_plain, values), object, len(values))


def _plain(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | np.number | np.bool_):
        return value
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if pd.isna(value) is True:
        return None
    return float(value) if hasattr(value, "__float__") else str(value)


def _zone_name(stamps: pd.DatetimeIndex) -> str:
    """The instants are kept whatever the zone, so one that has no name can fall back on UTC."""
    try:
        stamps[:1].tz_convert(str(stamps.tz))
    except (KeyError, ValueError):
        return "UTC"
    return str(stamps.tz)


def _unpack_values(packed: tuple[Any, ...]) -> pd.Series:
    match packed:
        case ("plain", np.ndarray() as values):
            return pd.Series(values)
        case ("zoned", np.ndarray() as stamps, str(zone)) if not zone.startswith("dateutil"):
            # pandas would open a "dateutil/..." zone as a file.
            return pd.Series(pd.DatetimeIndex(stamps, tz="UTC").tz_convert(zone))
        case ("category", np.ndarray() as codes, categories, bool(ordered)):
            return pd.Series(pd.Categorical.from_codes(codes, _unpack_values(categories), ordered))
    raise DamagedFile("a column of its rows is of an unknown kind")
