"""Find a formula's columns in whatever kind of frame the caller has."""

import sys
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.data.formatting import listing
from spvmp.errors import SpvmpError
from spvmp.formula.tokens import suggestion

# A byte-order mark, as it reads in UTF-8 and in the Windows code page.
_MARKS = ("\ufeff", "ï»¿")
_ROWS_ABOVE_HEADER = 10


def tidy(header: Any) -> str:
    """A header without what spreadsheets add unseen: a byte-order mark, and odd or outer spaces."""
    text = str(header)
    for mark in _MARKS:
        text = text.removeprefix(mark)
    return " ".join(unicodedata.normalize("NFC", text.replace("\u200b", "")).split())


class Table:
    """The caller's data, which is never changed, and whose unused columns are never read."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        self._data = data if isinstance(data, pd.DataFrame | Mapping) else _foreign_frame(data)
        self._headers = list(self._data if isinstance(self._data, Mapping) else self._data.columns)
        self.names = [str(header) for header in self._headers]

    def __contains__(self, name: object) -> bool:
        return name in self.names or tidy(name) in self._tidied

    @cached_property
    def _tidied(self) -> list[str]:
        return [tidy(name) for name in self.names]

    def select(self, names: Sequence[str]) -> pd.DataFrame:
        """A copy of these columns as a pandas frame, under these names."""
        columns = {name: self._column(self._place(name)) for name in names}
        if isinstance(self._data, pd.DataFrame):
            arrays = {name: column.array.copy() for name, column in columns.items()}
            return pd.DataFrame(arrays, index=self._data.index, copy=False)
        if not isinstance(self._data, Mapping):
            return pd.DataFrame(columns, index=pd.RangeIndex(len(self._data)), copy=True)
        # With no column to read, any of them gives the number of rows.
        return _from_mapping(columns or dict(list(self._data.items())[:1]))[list(names)]

    def absence(self, name: str) -> str:
        """Why there is no such column, as far as the header shows."""
        missing = f"The data has no column {name!r}."
        if any("\x00" in each or each.startswith(("ÿþ", "þÿ")) for each in self.names):
            return f'{missing} Its header looks like UTF-16: read the file with encoding="utf-16".'
        for separator in ";\t,| ":
            if len(self.names) <= 2 and any(
                separator in each and name in (part.strip("\"' \ufeff") for part in each.split(separator))
                for each in self.names
            ):
                advice = ' (and decimal="," if its numbers have commas)' * (separator == ";")
                return (
                    f"{missing} The file was not split into columns: read it with sep={separator!r}{advice}."
                )
        if self._header_is_below(name):
            return (
                f"{missing} The name is in one of the first rows, so the file has a title above its header "
                "or was read without one: read it again with skiprows= or header=."
            )
        if name.encode().decode("latin-1") in self.names or any("\ufffd" in each for each in self.names):
            return f"{missing} The header is garbled: read the file with its own encoding=."
        return missing + (suggestion(name, self.names) or f" Its columns are {listing(self.names, 12)}.")

    def _header_is_below(self, name: str) -> bool:
        if not isinstance(self._data, pd.DataFrame):
            return False
        top = self._data.head(_ROWS_ABOVE_HEADER).astype(object)
        cells = [*top.to_numpy().ravel(), *top.index.to_frame().to_numpy().ravel()]
        return any(
            name in map(tidy, cell.replace(";", ",").split(",")) for cell in cells if isinstance(cell, str)
        )

    def _place(self, name: str) -> int:
        places = [place for place, each in enumerate(self.names) if each == name]
        places = places or [place for place, each in enumerate(self._tidied) if each == tidy(name)]
        if not places:
            raise SpvmpError(self.absence(name))
        if len(places) > 1:
            raise SpvmpError(
                f"The data has {len(places)} columns called {name!r}. Rename or drop all but one."
            )
        return places[0]

    def _column(self, place: int) -> Any:
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, place]
        column = self._data[self._headers[place]]
        return column if isinstance(self._data, Mapping) else _foreign_column(column)


class TextColumns:
    """The names of a table's columns that hold neither numbers nor dates, looked up only when asked."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __contains__(self, name: object) -> bool:
        return name in self._table and self._table.select([str(name)]).dtypes.iloc[0].kind not in "iufMm"


def _from_mapping(columns: dict[str, Any]) -> pd.DataFrame:
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise SpvmpError("The Series in the data have different indexes. Join them into one frame first.")
    if all(pd.api.types.is_scalar(column) for column in columns.values()):
        columns = {name: [value] for name, value in columns.items()}
    try:
        return pd.DataFrame(columns, copy=True)
    except (TypeError, ValueError) as error:
        raise SpvmpError(
            f"The columns {listing(list(columns))} must be one-dimensional and of one length: {error}."
        ) from None


def is_distributed(data: object) -> bool:
    """Whether it is a Dask frame, which there cannot be unless Dask has been imported."""
    dataframe = sys.modules.get("dask.dataframe")
    return dataframe is not None and isinstance(data, dataframe.DataFrame)


def _foreign_frame(data: Any) -> Any:
    if is_distributed(data):
        raise SpvmpError(
            "Only fit and predict take a Dask frame. Bring these rows into memory with compute()."
        )
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise SpvmpError("This frame is lazy. Bring its rows into memory first, with collect() or compute().")
    if not isinstance(frame, nw.DataFrame):
        raise SpvmpError(
            "The data must be a pandas, polars or pyarrow frame, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return frame


def _foreign_column(column: Any) -> Any:
    """A narwhals series for pandas, without the help of pyarrow, which polars users may not have."""
    import narwhals as nw

    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), categories=column.dtype.categories, ordered=True)
    if column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        return column.to_native().to_pandas().array
    if column.dtype == nw.Datetime and column.dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(column.dtype.time_zone)
    if column.dtype.is_integer() and column.null_count():
        # Floats would merge large ids.
        return pd.array(column.to_list())
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()
