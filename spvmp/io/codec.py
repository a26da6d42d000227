"""Frozen records to JSON and arrays, and back. Only the record types that are listed can be rebuilt."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.io.archive import ARRAY_KINDS, DamagedFile
from spvmp.linalg.arrowhead.layout import Layout

_RENAMED = {
    "results.FittedModel": "posterior.FittedModel",
    "design.Factor": "design.GroupingFactor",
    "formula.Node": "formula.Expr",
    "linalg.Gaussian": "linalg.StructuredGaussian",
    "compiler.Census": "compiler.DataSummary",
    "compiler.Footing": "compiler.PriorSpec",
    "compiler.Memory": "compiler.UpdateState",
    "compiler.ExactEvidence": "compiler.SufficientStatistics",
    "compiler.FrozenEvidence": "compiler.FrozenSites",
    "compiler.Anchor": "compiler.ExpansionPoint",
    **{
        f"fragments.{name}": f"families.{name}"
        for name in (
            "Gaussian",
            "Logistic",
            "Probit",
            "Poisson",
            "NegativeBinomial",
            "StudentT",
            "Gamma",
            "Quantile",
            "CheckLoss",
        )
    },
}
_FIELDS = {"cautions": "warnings", "census": "data_summary", "footing": "prior_spec", "evidence": "past"}


def _by_name(records: Iterable[type]) -> dict[str, type]:
    """Two layers may each have a record of one name, so the layer is part of it."""
    return {f"{record.__module__.split('.')[1]}.{record.__name__}": record for record in records}


def _fields(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record) if field.init]


class Encoder:
    """Turns a value into JSON, in which all but the simplest values are `[tag, contents]`."""

    def __init__(self, records: Iterable[type]) -> None:
        self.arrays: list[Array] = []
        self._names = {record: name for name, record in _by_name(records).items()}
        # An array that several records share is written once. Holding it keeps its id from being reused.
        self._numbers: dict[int, int] = {}
        self._layouts: list[Layout] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.str_ | np.integer | np.floating):
            value = value.item()
        match value:
            case float() if not math.isfinite(value):
                return ["float", str(value)]
            case None | bool() | int() | float() | str():
                return value
            case tuple() | list():
                return ["tuple", [self.encode(item) for item in value]]
            case slice():
                return ["slice", [self.encode(end) for end in (value.start, value.stop, value.step)]]
            case Mapping():
                return ["dict", [[self.encode(key), self.encode(item)] for key, item in value.items()]]
            case np.ndarray() if value.dtype == object and value.ndim == 1:
                return ["objects", [self.encode(item) for item in value]]
            case np.ndarray() if value.dtype.kind in ARRAY_KINDS:
                if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                    self.arrays.append(value)
                return ["array", self._numbers[id(value)]]
            case sparse.csr_array():
                return ["sparse", self.encode((value.data, value.indices, value.indptr, value.shape))]
            case Layout() if same := [place for place, seen in enumerate(self._layouts) if seen is value]:
                # A mixture's components share their layout, and must again once loaded.
                return ["layout", same[0]]
            case _ if type(value) in self._names:
                self._layouts += [value] if isinstance(value, Layout) else []
                fields = {name: self.encode(getattr(value, name)) for name in _fields(value)}
                return [self._names[type(value)], fields]
        raise SpvmpError(
            f"This fit holds a {type(value).__name__}, which a saved file cannot. Use pickle to store it."
        )


class Decoder:
    """The inverse of `Encoder`, for contents that may be anything."""

    def __init__(self, records: Iterable[type], arrays: list[Array]) -> None:
        self._records = _by_name(records)
        self._records |= {old: self._records[new] for old, new in _RENAMED.items()}
        self._arrays = arrays
        self._layouts: list[Layout] = []

    def decode(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str():
                return value
            case ["float", "nan" | "inf" | "-inf" as text]:
                return float(text)
            case ["tuple", list(items)]:
                return tuple(self.decode(item) for item in items)
            case ["slice", [int() | None, int() | None, int() | None] as ends]:
                return slice(*ends)
            case ["dict", list(pairs)]:
                return {self.decode(key): self.decode(item) for key, item in pairs}
            case ["objects", list(items)]:
                return np.fromiter((self.decode(item) for item in items), object, len(items))
            case ["array", int(number)] if 0 <= number < len(self._arrays):
                return self._arrays[number]
            case ["sparse", parts]:
                *entries, shape = self.decode(parts)
                matrix = sparse.csr_array(tuple(entries), shape)
                matrix.check_format(full_check=True)
                return matrix
            case ["layout", int(number)]:
                return self._layouts[number]
            case [str(name), dict(fields)] if name in self._records:
                return self._record(self._records[name], fields)
        raise DamagedFile("it holds a value of an unknown kind")

    def _record(self, kind: type, fields: dict[str, Any]) -> Any:
        record = kind(**{_FIELDS.get(name, name): self.decode(item) for name, item in fields.items()})
        self._layouts += [record] if isinstance(record, Layout) else []
        return record
