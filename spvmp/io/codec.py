"""The types in which the schema is stated. Each turns a value into plain data, and checks it coming back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spvmp.errors import SpvmpError
from spvmp.io.limits import require

# What a reader needs besides the data: the `budget`, and the values that are `Kept` as they are read.
Surroundings = dict[str, Any]


class Type:
    """Any plain data: None, flags, numbers, text, arrays, and tuples and dicts of those."""

    def write(self, value: Any) -> Any:
        return value

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        return data


def _expect(sound: object, key: str) -> None:
    require(sound, f"its {key!r} is of the wrong type")


class Scalar(Type):
    def __init__(self, convert: Callable[[Any], Any], *types: type) -> None:
        self.convert, self.types = convert, (convert, *types)

    def write(self, value: Any) -> Any:
        return self.convert(value)

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(type(data) in self.types, key)
        return self.convert(data)


@dataclass
class ArrayOf(Type):
    """`kinds` are NumPy's letters for the types allowed. Real numbers are always doubles."""

    kinds: str
    ndim: int | None = None

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(isinstance(data, np.ndarray) and data.dtype.kind in self.kinds, key)
        _expect(self.ndim in (None, data.ndim) and (self.kinds != "f" or data.dtype == float), key)
        return data


@dataclass
class Maybe(Type):
    item: Type

    def write(self, value: Any) -> Any:
        return None if value is None else self.item.write(value)

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        return None if data is None else self.item.read(data, key, around)


@dataclass
class ListOf(Type):
    item: Type
    length: int | None = None

    def write(self, value: Any) -> Any:
        return tuple(map(self.item.write, value))

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(isinstance(data, tuple) and self.length in (None, len(data)), key)
        return tuple(self.item.read(each, key, around) for each in data)


@dataclass
class ByName(Type):
    """A dict whose keys are names from the model, and no part of the schema."""

    item: Type

    def write(self, value: Any) -> Any:
        return {name: self.item.write(each) for name, each in value.items()}

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(isinstance(data, dict), key)
        return {name: self.item.read(each, key, around) for name, each in data.items()}


@dataclass
class Converted(Type):
    """A value that is stored as another."""

    item: Type
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return self.item.write(self.to_stored(value))

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        return self.from_stored(self.item.read(data, key, around))


@dataclass
class Kept(Type):
    """A value that is stored once, and is given under its key to the records that are read after it."""

    item: Type

    def write(self, value: Any) -> Any:
        return self.item.write(value)

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        around[key] = self.item.read(data, key, around)
        return around[key]


class Record(Type):
    """A dict with exactly these keys, from which `build` makes a value.

    Each key has a type, or else the name by which the code knows it and a type. That name is an attribute of
    the value, or a key of what `parts` makes of it, and an argument of `build`. So are those that are
    `given` from the surroundings.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        parts: Callable[[Any], dict[str, Any]] = vars,
        given: tuple[str, ...] = (),
        /,
        **keys: Type | tuple[str, Type],
    ) -> None:
        self.build, self.parts, self.given = build, parts, given
        self.keys = {key: each if isinstance(each, tuple) else (key, each) for key, each in keys.items()}

    def write(self, value: Any) -> Any:
        parts = self.parts(value)
        return {key: item.write(parts[name]) for key, (name, item) in self.keys.items()}

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(isinstance(data, dict), key)
        require(data.keys() == self.keys.keys(), f"its {key!r} has a key that is missing or unknown")
        parts = {name: item.read(data[own], own, around) for own, (name, item) in self.keys.items()}
        return self.build(**parts, **{name: around[name] for name in self.given})


class OneOf(Type):
    """Records that are told apart by their key "kind"."""

    def __init__(self, **kinds: Record) -> None:
        self.kinds = kinds

    def write(self, value: Any) -> Any:
        for kind, record in self.kinds.items():
            if type(value) is record.build:
                return {"kind": kind, **record.write(value)}
        raise SpvmpError(
            f"This fit holds a {type(value).__name__}, which a saved file cannot. Use pickle to store it."
        )

    def read(self, data: Any, key: str, around: Surroundings) -> Any:
        _expect(isinstance(data, dict), key)
        rest = dict(data)
        record = self.kinds.get(rest.pop("kind", None))
        require(record, f"its {key!r} is of an unknown kind")
        assert record is not None
        return record.read(rest, key, around)
