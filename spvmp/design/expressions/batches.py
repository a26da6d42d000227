"""A batch of checked rows, on which expressions are evaluated. Nothing here runs text as code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.column_types import Form
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.text import disguise
from spvmp.design.data.values import Labels, Value, as_labels, as_written, narrow_type, read_column, zone_of
from spvmp.design.expressions import calls, comparisons
from spvmp.design.expressions.functions import (
    ARITHMETIC,
    BANDING_FUNCTIONS,
    COMPARISONS,
    FACTOR_FUNCTIONS,
    own_name,
)
from spvmp.design.expressions.names import source_of
from spvmp.design.expressions.scope import Scope
from spvmp.errors import SpvmpError
from spvmp.formula.constants import CONSTANTS
from spvmp.formula.syntax import Expr
from spvmp.formula.tokens import Misplaced

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Batch:
    """Complete rows. `weights` are the caller's, and `mass` also counts each row's binomial trials."""

    frame: pd.DataFrame
    columns: dict[str, Value]
    scope: Scope
    weights: Array | None = None
    mass: Array | None = None
    memo: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, keep: Array) -> "Batch":
        """The rows where `keep` is true, or at the places that it lists."""
        if keep.dtype == bool and keep.all():
            return self
        columns = {name: value[keep] for name, value in self.columns.items()}
        weights, mass = (None if each is None else each[keep] for each in (self.weights, self.mass))
        return Batch(self.frame.iloc[keep], columns, self.scope, weights, mass)

    def remember(self, key: Any, make: Callable[[], Kept]) -> Kept:
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    def value(self, node: Expr) -> Value:
        """One finite value for each row, or for `poly` a row of them."""
        return self.remember(node, lambda: self._checked(node))

    def labels(self, node: Expr) -> Labels:
        return self.remember(("labels", node), lambda: as_labels(self._single(node, self.value(node))))

    def numbers(self, node: Expr) -> Array:
        """(rows,) floats."""
        return self.remember(("numbers", node), lambda: self._single(node, self.matrix(node)))

    def matrix(self, node: Expr) -> Array:
        """Floats, of shape (rows,) or (rows, columns)."""
        return self.as_numbers(self.value(node), node)

    def as_numbers(self, value: Any, node: Expr) -> Array:
        if isinstance(value, str):
            raise SpvmpError(f"{node.text} is text, where a number is needed. Columns take no quotes.")
        if isinstance(value, Labels) and len(value):
            raise SpvmpError(_not_numbers(value, node))
        value = np.asarray(value.codes if isinstance(value, Labels) else value)
        return self.scope.days(value) if value.dtype.kind in "Mm" else value.astype(float, copy=False)

    def evaluate(self, node: Expr) -> Any:
        """The value of any part of an expression, which may be a single number or text."""
        if node.kind == "name":
            return self.columns[node.value] if node.value in self.columns else CONSTANTS[node.value]
        if node.kind == "literal":
            return node.value
        if node.kind == "brackets":
            return self.evaluate(node.operands[0])
        if node.kind == "call":
            return calls.apply(node, self)
        if node.applies("%in%"):
            return comparisons.among(node, node.operands[1], self)
        if node.applies(*COMPARISONS):
            return comparisons.compare(node.value, node, self)
        operands = [self.operand(each) for each in node.operands]
        if node.kind == "sum":
            return sum(operands[1:], operands[0])
        if node.kind == "unary":
            return {"-": np.negative, "+": np.positive}.get(node.value, np.logical_not)(operands[0])
        if node.value not in ARITHMETIC:
            raise SpvmpError(
                f"In {node.text}, {node.value} has no meaning inside a function. To multiply, use *."
            )
        return ARITHMETIC[node.value](*operands)

    def operand(self, node: Expr, value: Any = None) -> Array:
        """Part of an expression, whose `value` may be known, as numbers: one for each row, or one for all."""
        return self._single(node, self.as_numbers(self.evaluate(node) if value is None else value, node))

    def form(self, node: Expr) -> Form | None:
        """How the fitted frame held the values of an expression that has been evaluated, if that is known."""
        source = source_of(node)
        if source.kind == "name":
            state = self.scope.states.get(source.text)
            return None if state is None else Form.from_state(state)
        if source.kind != "call" or own_name(source.value) not in (*FACTOR_FUNCTIONS, *BANDING_FUNCTIONS):
            return self.memo.get(("form", source))
        value = self.evaluate(source)
        if isinstance(value, Labels) and value.stated and value.levels.dtype.kind not in "Mm":
            return Form(ordered=True, categories=tuple(value.levels.tolist()))
        return None

    def own_form(self, column: Expr) -> Form:
        """How these rows hold a column."""
        name = column.value
        return Form.of(self.frame[name], self.columns[name]) if name in self.columns else Form()

    def zone(self, node: Expr) -> str | None:
        """The time zone of an expression that has been evaluated."""
        source = source_of(node, through_levels=True)
        if source.kind == "name":
            return zone_of(self.frame[source.value]) if source.value in self.columns else None
        return self.memo.get(("form", source), Form()).zone

    def instant(self, text: str, beside: Expr) -> np.datetime64:
        """A date in quotes, read in the zone of the expression that it is compared with."""
        form = self.form(beside)
        return (self.scope if form is None else Scope(zone=form.zone)).instant(text)

    def rounded_like(self, node: Expr, numbers: Array) -> Array:
        """Thresholds at the precision of the column that they meet, as pandas compares them."""
        source = source_of(node)
        if source.kind != "name" or source.value not in self.columns:
            return numbers
        narrow = narrow_type(self.frame[source.value])
        return numbers if narrow is None else as_written(numbers.astype(narrow).astype(float), narrow)

    def _checked(self, node: Expr) -> Value:
        try:
            with np.errstate(all="ignore"):
                value = self.evaluate(node)
        except Misplaced as fault:
            raise SpvmpError(f"In {node.text}: {fault}") from None
        if isinstance(value, Labels):
            return value
        if np.ndim(value) == 0:
            value = np.full(len(self), self.as_numbers(value, node))
        if value.dtype.kind == "f" and not calls.largest(value) < calls.LARGEST:
            finite = np.abs(value) < calls.LARGEST
            faulty = ~finite.reshape(len(value), -1).all(axis=1)
            raise SpvmpError(
                f"{node.text} is infinite, undefined or absurdly large ({listing(value[~finite], 3)}) in "
                f"{rows_where(self.frame.index, faulty)}. Mend or drop those rows, or change the expression."
            )
        return value

    def _single(self, node: Expr, value: Any) -> Any:
        if not isinstance(value, Labels) and value.ndim > 1:
            raise SpvmpError(f"{node.text} makes several columns, and only one can be used here.")
        return value


def read_batch(frame: pd.DataFrame, names: Sequence[str], scope: Scope) -> tuple[Batch, Array]:
    """All of a frame's rows, and which of them are complete in the columns `names`."""
    columns, complete = {}, np.ones(len(frame), bool)
    for name in names:
        columns[name], missing = read_column(frame[name], name)
        complete &= ~missing
    return Batch(frame, columns, scope), complete


def under(batch: Batch, scope: Scope) -> Batch:
    """The same rows once more has been learned. What they remember stays true."""
    return replace(batch, scope=scope)


def _not_numbers(labels: Labels, node: Expr) -> str:
    levels = labels.levels
    if levels.dtype == object and (found := disguise(levels, handful=0)):
        return f"{node.text} must be numbers or dates here, but holds {found}."
    return (
        f"{node.text} must be numbers here, but is a factor with the levels {listing(levels)}. Convert the "
        "column, or use it as a factor: f, s(x, by=f) or (1 | f)."
    )
