"""What travels between the client and the workers: pickles, with the zero rows of large arrays left out.

So a worker's message holds only the groups that its rows have, whatever kind of sum it is.
"""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

from spvmp.arrays import Array

_LEAST_NUMBERS = 1000
_MOST_OCCUPIED = 0.9


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == float and value.size >= _LEAST_NUMBERS:
            occupied = value.reshape(len(value), -1).any(axis=1)
            if occupied.mean() < _MOST_OCCUPIED:
                return _spread, (value.shape, np.packbits(occupied), value[occupied])
        return super().reducer_override(value)


def _spread(shape: tuple[int, ...], occupied: Array, rows: Array) -> Array:
    whole = np.zeros(shape)
    whole[np.unpackbits(occupied, count=shape[0]).view(bool)] = rows
    return whole


def pack(value: Any) -> bytes:
    stream = io.BytesIO()
    _Packer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


def unpack(parcel: bytes) -> Any:
    return pickle.loads(parcel)
