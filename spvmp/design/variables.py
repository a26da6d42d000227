"""What is remembered of each column that a formula uses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.summaries import MOST_CODES, Codes, Moments, Tally
from spvmp.design.data.values import Labels, Value, as_labels, kind_of, locate, read_times, storable, zone_of
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.calls import LARGEST
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner
from spvmp.errors import SpvmpError
from spvmp.formula import Expr

# Up to this many codes are like a factor's levels. More are like a measurement.
FEW_CODES = 20


@dataclass(frozen=True)
class Variable:
    """A column's `kind` is "number", "date", "duration" or "factor".

    A column that serves only as a factor or to name groups is a "factor", whatever its type. `levels`
    is set for every column that serves so at all. `low`, `high` and `centre` are on the number line
    of `to_numbers`. Dates count days from `origin` (microseconds since 1970, UTC if there is a `zone`).

    Of a column that an expression compares, rounds or bands, `codes` are the values if they are few,
    `whole` says whether they are whole numbers, and `centre` is then a value that it can take. `ranges`
    has the fitted range of each expression of the column that a grid could lead astray.
    """

    name: str
    kind: str
    low: float
    high: float
    centre: float
    levels: Array | None
    commonest: int
    origin: int
    zone: str | None
    codes: Array | None = None
    whole: bool = False
    ranges: dict[Expr, tuple[float, float]] = field(default_factory=dict)

    @property
    def typical(self) -> Any:
        """The commonest level, or else the centre, as the data would hold it."""
        if self.levels is not None:
            return self._localise(pd.Index(self.levels[[self.commonest]])).tolist()[0]
        return self.to_values(np.array([self.centre])).tolist()[0]

    @property
    def level_values(self) -> pd.Index:
        """The levels, as the data would hold them."""
        return self._localise(pd.Index(self.levels))

    def nearest(self, numbers: Array) -> Array:
        """The nearest numbers that the column can take."""
        if self.codes is not None:
            return self.codes[np.searchsorted((self.codes[1:] + self.codes[:-1]) / 2, numbers)]
        return np.round(numbers) if self.whole else numbers

    def to_numbers(self, values: Any) -> Array:
        """Numbers as they are; dates and durations in days."""
        if self.kind == "date":
            return Scope(self.origin).days(read_times(pd.Series(values), "M"))
        if self.kind == "duration":
            return Scope().days(read_times(pd.Series(values), "m"))
        return np.asarray(values, dtype=float)

    def to_values(self, numbers: Array) -> pd.Index:
        """The inverse of `to_numbers`."""
        if self.kind not in ("date", "duration"):
            return pd.Index(numbers)
        elapsed = np.round(numbers * 86_400e6).astype("timedelta64[us]")
        start = np.datetime64(self.origin, "us") if self.kind == "date" else np.timedelta64(0, "us")
        return self._localise(pd.Index(elapsed + start))

    def check(self, value: Value, column: pd.Series) -> None:
        """Refuse new values that are not of the kind that was fitted."""
        held = value.levels if isinstance(value, Labels) else value
        fitted = self.kind if self.levels is None else kind_of(self.levels)
        if (given := kind_of(held)) != fitted:
            raise SpvmpError(
                f"The column {self.name!r} was fitted with {fitted} values ({listing([self.typical])}) but "
                f"is now given {given} values ({listing(held, 3)}), which cannot match. Convert the column."
            )
        if given == "date" and (zone_of(column) is None) != (self.zone is None):
            raise SpvmpError(
                f"The column {self.name!r} was fitted with {'a' if self.zone else 'no'} time zone, and must "
                f"have {'one' if self.zone else 'none'} now. Convert it with dt.tz_localize({self.zone!r})."
            )

    def extended(self, batch: Batch) -> "Variable":
        """The variable with this batch's ranges, codes and levels too."""
        value, wider = batch.columns[self.name], self
        if self.kind != "factor":
            numbers = np.clip(self.to_numbers(batch.frame[self.name]), -LARGEST, LARGEST)
            wider = replace(
                wider, low=min(self.low, float(numbers.min())), high=max(self.high, float(numbers.max()))
            )
            whole = self.whole and bool((numbers == np.round(numbers)).all())
            codes = None if self.codes is None else np.union1d(self.codes, numbers)
            few = codes is not None and len(codes) <= (MOST_CODES if whole else FEW_CODES)
            wider = replace(wider, whole=whole, codes=codes if few else None)
        for node, (low, high) in self.ranges.items():
            values = batch.numbers(node)
            ends = min(low, float(values.min())), max(high, float(values.max()))
            wider = replace(wider, ranges=wider.ranges | {node: ends})
        if self.levels is not None:
            seen = Tally.of([as_labels(value)], None).levels
            if len(unseen := seen[locate([seen], [self.levels], self.name) < 0]):
                wider = replace(wider, levels=np.concatenate([self.levels, storable(unseen)]))
        return wider

    def _localise(self, values: pd.Index) -> pd.Index:
        return values if self.zone is None else values.tz_localize("UTC").tz_convert(self.zone)


@dataclass(frozen=True)
class Schema:
    """A column's `kind` of values ("factor" for labels), its time zone and, for dates, the earliest."""

    kind: str
    zone: str | None
    earliest: int | None

    @staticmethod
    def of(batch: Batch, name: str) -> "Schema":
        value = batch.columns[name]
        held = value.levels if isinstance(value, Labels) else value
        zone = zone_of(batch.frame[name]) if kind_of(held) == "date" else None
        if isinstance(value, Labels) or value.dtype == bool:
            return Schema("factor", zone, None)
        dated = kind_of(value) == "date"
        return Schema(
            kind_of(value), zone, int(value.min().astype("M8[us]").astype(np.int64)) if dated else None
        )

    def merge(self, other: "Schema") -> "Schema":
        if self.kind != other.kind:
            raise SpvmpError(
                f"A column holds {self.kind} values in some rows and {other.kind} values in others."
            )
        return min(self, other, key=lambda each: each.earliest or 0)


def learn_variable(
    node: Expr,
    schema: Schema,
    origin: int,
    as_factor: bool,
    as_number: bool,
    stepped: bool,
    watched: Sequence[Expr],
) -> Learner[Variable]:
    """Describe a column that the formulas use `as_factor`, `as_number` or both.

    If it is `stepped` it may hold codes. The ranges of the `watched` expressions are kept with it.
    """
    kind = schema.kind if as_number else "factor"
    extent, levels, commonest = (0.0, 0.0, 0.0), None, 0

    def describe(batch: Batch) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if kind != "factor":
            numbers = batch.as_numbers(batch.columns[node.value], node)
            # An infinite value is refused later, unless the formula's expressions tame it.
            found["moments"] = Moments.of(np.clip(numbers, -LARGEST, LARGEST), batch.mass)
            if stepped:
                found["codes"] = Codes.of(np.clip(numbers, -LARGEST, LARGEST), batch.mass)
        found["ranges"] = {
            each: Moments.of(batch.numbers(each), None) for each in watched if _is_number(batch.value(each))
        }
        if kind == "factor" or as_factor:
            found["tally"] = Tally.of([batch.labels(node)], batch.mass)
        return found

    found = yield describe
    if moments := found.get("moments"):
        extent = moments.low, moments.high, moments.mean
    if tally := found.get("tally"):
        levels, commonest = storable(tally.levels), int(tally.weights.argmax())
    ranges = {each: (moments.low, moments.high) for each, moments in found["ranges"].items()}
    variable = Variable(node.value, kind, *extent, levels, commonest, origin, schema.zone, ranges=ranges)
    return _with_codes(variable, found["codes"]) if "codes" in found else variable


def _is_number(value: Value) -> bool:
    return not isinstance(value, Labels) and value.ndim == 1 and value.dtype != bool


def _with_codes(variable: Variable, found: Codes) -> Variable:
    """Fractions are codes only if they are few and repeat. The commonest of a few codes is the centre."""
    variable = replace(variable, whole=found.whole)
    if (tally := found.tally) and (found.whole or len(tally.levels) <= min(FEW_CODES, found.rows / 2)):
        variable = replace(variable, codes=tally.levels.astype(float))
        if len(tally.levels) <= FEW_CODES:
            return replace(variable, centre=float(tally.levels[tally.weights.argmax()]))
    return replace(variable, centre=float(variable.nearest(np.array([variable.centre]))[0]))
