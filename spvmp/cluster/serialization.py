"""What travels between the client and the workers: pickles, with the zero rows of large arrays left out.

So a worker's message holds only the groups that its rows have, whatever kind of sum it is.
"""

import io
import pickle
from dataclasses import is_dataclass, replace
from functools import cached_property
from typing import Any, cast

import cloudpickle
import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.planning import Links
from spvmp.posterior.fitted import FittedModel

_LEAST_NUMBERS = 1000
_MOST_OCCUPIED = 0.9


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == float and value.size >= _LEAST_NUMBERS:
            occupied = value.reshape(len(value), -1).any(axis=1)
            if occupied.mean() < _MOST_OCCUPIED:
                return _spread, (value.shape, np.packbits(occupied), value[occupied])
        if is_dataclass(kind := type(value)) and (cached := _cached_names(value)):
            return object.__new__, (kind,), {name: vars(value)[name] for name in vars(value).keys() - cached}
        return super().reducer_override(value)


def _cached_names(record: Any) -> set[str]:
    """What a record has worked out from its fields, which is quicker to work out again than to send."""
    names = getattr(record, "__dict__", ())
    return {name for name in names if isinstance(getattr(type(record), name, None), cached_property)}


def _spread(shape: tuple[int, ...], occupied: Array, rows: Array) -> Array:
    whole = np.zeros(shape)
    whole[np.unpackbits(occupied, count=shape[0]).view(bool)] = rows
    return whole


def lightened(model: FittedModel) -> FittedModel:
    """The fit without its rows and what only an update needs."""
    return replace(
        model, training=None, past=cast(Any, None), data_summary=replace(model.data_summary, links=Links({}))
    )


def pack(value: Any) -> bytes:
    stream = io.BytesIO()
    _Packer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


def unpack(payload: bytes) -> Any:
    return pickle.loads(payload)
