"""Plain data with arrays in it, as strict JSON beside the arrays' bytes, and back."""

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.io.limits import Budget, require

ARRAY_KINDS = "biufUMm"
# A large array is compressed only if a sample of it shrinks to this share. Most real numbers do not.
_LARGE_BYTES, _SAMPLE, _WORTHWHILE = 1 << 17, 1 << 10, 0.7


class Packer:
    """Gathers the `arrays` that `pack` meets. One that is met again is stored once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        # Holding an array keeps its id from being reused.
        self._numbers: dict[int, int] = {}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.str_ | np.integer | np.floating):
            value = value.item()
        match value:
            case float() if not math.isfinite(value):
                return {"$number": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case tuple() | list():
                return [self.pack(item) for item in value]
            case dict() if all(isinstance(key, str) for key in value):
                # A name from the data may itself start with the mark, which is then doubled.
                return {"$" * key.startswith("$") + key: self.pack(item) for key, item in value.items()}
            case np.ndarray() if value.dtype == object and value.ndim == 1:
                return self._labels(value.tolist())
            case np.ndarray() if value.dtype.kind in ARRAY_KINDS:
                if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                    self.arrays.append(value)
                return {"$array": self._numbers[id(value)]}
        raise SpvmpError(
            f"This fit holds a {type(value).__name__}, which a saved file cannot. Use pickle to store it."
        )

    def _labels(self, labels: list[Any]) -> dict[str, Any]:
        if set(map(type, labels)) != {str}:
            return {"$labels": self.pack(labels)}
        codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        if len(codes) == len(labels):
            return {"$labels": labels}
        return {"$labels": list(codes), "codes": self.pack(np.array([codes[each] for each in labels]))}


def uses(value: Any) -> Iterator[int]:
    """The number of each array that packed data refer to, as often as they do."""
    if isinstance(value, dict) and "$array" in value:
        yield value["$array"]
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            yield from uses(item)


def unpack(value: Any, array: Callable[[int], Array]) -> Any:
    """The inverse of `Packer.pack`, except that lists become tuples."""
    match value:
        case str() | int() | float() | None:
            return value
        case list():
            return tuple(unpack(item, array) for item in value)
        case {"$number": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"$array": int(number)} if number >= 0:
            return array(number)
        case {"$labels": list(items)}:
            labels = np.fromiter(unpack(items, array), object, len(items))
            return labels[unpack(value["codes"], array)] if "codes" in value else labels
    return {key.removeprefix("$"): unpack(item, array) for key, item in value.items()}


def to_bytes(array: Array) -> tuple[dict[str, Any], Array]:
    """An array's header and bytes. The bytes are worth compressing if they are `shuffled`."""
    header = {"type": array.dtype.newbyteorder("<").str, "shape": array.shape}
    array = array.astype(header["type"], copy=False)
    # Sums round differently in the other order, so results would not be the same to the last bit.
    if by_column := array.flags.f_contiguous and not array.flags.c_contiguous:
        array = array.T
    if triangle := _is_symmetric(array):
        array = array[..., np.tri(array.shape[-1], dtype=bool)]
    values = np.ascontiguousarray(array).reshape(-1)
    sample = _shuffle(values[:: len(values) // _SAMPLE | 1]) if values.nbytes > _LARGE_BYTES else None
    shuffled = sample is None or len(zlib.compress(sample.data, 1)) < _WORTHWHILE * len(sample)
    header |= {"by_column": by_column, "triangle": triangle, "shuffled": shuffled}
    return header, _shuffle(values) if shuffled else values.view(np.uint8)


def _is_symmetric(array: Array) -> bool:
    """To the last bit, in the last two axes."""
    if not (array.dtype == float and array.ndim > 1 and array.shape[-1] == array.shape[-2] > 1):
        return False
    bits = array.view(np.int64)
    return np.array_equal(bits, bits.swapaxes(-1, -2))


def _shuffle(values: Array) -> Array:
    """Every value's first byte, then every second byte, and so on. Like bytes then lie together."""
    return np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T.ravel()


def claim_array(dtype: np.dtype[Any], shape: tuple[int, ...], budget: Budget) -> None:
    require(dtype.kind in ARRAY_KINDS and dtype.itemsize, f"an array holds values of type {dtype}")
    require(all(type(side) is int and side >= 0 for side in shape), "an array has no valid shape")
    # An empty array takes no room, but what is made from it may be as long as its other sides.
    budget.claim(math.prod(max(side, 1) for side in shape) * dtype.itemsize)


def from_bytes(header: dict[str, Any], raw: bytes) -> Array:
    dtype, shape = np.dtype(header["type"]), header["shape"][:: -1 if header["by_column"] else 1]
    stored = (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2) if header["triangle"] else shape
    require(math.prod(stored) * dtype.itemsize == len(raw), "an array's size does not match its shape")
    flat = np.frombuffer(raw, np.uint8)
    flat = flat.reshape(dtype.itemsize, -1).T if header["shuffled"] else flat
    array = flat.flatten().view(dtype).astype(dtype.newbyteorder("="), copy=False).reshape(stored)
    if header["triangle"]:
        require(shape[-1] == shape[-2], "a symmetric array is not square")
        lower, half, array = np.tri(shape[-1], dtype=bool), array, np.empty(shape, array.dtype)
        array[..., lower] = array.swapaxes(-1, -2)[..., lower] = half
    return array.T if header["by_column"] else array
