"""Call a function that the caller passed in."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.data.column_types import Form
from spvmp.design.data.values import Labels, Value, as_labels, read_column, zone_of
from spvmp.design.expressions.scope import Evaluator
from spvmp.errors import SpvmpError, warn
from spvmp.formula.constants import constant, is_sequence
from spvmp.formula.syntax import Expr


def call_theirs(node: Expr, batch: Evaluator) -> Value:
    """The caller's function, given copies of its columns as pandas Series."""
    if node.value not in batch.scope.functions:
        raise SpvmpError(f"The formula needs your function {node.value}. Pass it in `functions`.")
    if not len(batch):
        return np.empty(0)
    result = _result(node, batch)
    value, missing = read_column(result, node.text)
    if missing.any():
        raise SpvmpError(f"{node.text} returned missing values for complete rows. Return a value for each.")
    batch.memo["form", node] = Form.of(result, value)
    return value


def _result(node: Expr, batch: Evaluator) -> pd.Series:
    """A function may have been written for plain values: a categorical cannot be added to, for one."""
    formed = _prepare(node, batch, formed=True)
    try:
        result = formed()
    except SpvmpError as error:
        with suppress(SpvmpError):
            plain = _prepare(node, batch, formed=False)()
            if "compar" in str(error.__cause__) and _takes_named_categories(node, batch):
                warn(f"{error}. It was given plain text instead, which compares alphabetically.")
            return plain
        raise
    if isinstance(result.dtype, pd.CategoricalDtype) and result.cat.categories.dtype.kind in "biuf":
        # pandas keeps the scores of f.map({"low": 0, "high": 5}) categorical, though they are numbers.
        with suppress(SpvmpError):
            plain = _prepare(node, batch, formed=False)()
            if np.array_equal(plain, result) and plain.dtype.kind in "biuf":
                return plain
    return result


def _takes_named_categories(node: Expr, batch: Evaluator) -> bool:
    forms = map(batch.form, (*node.operands, *node.keywords.values()))
    return any(form and form.categories and isinstance(form.categories[0], str) for form in forms)


def _prepare(node: Expr, batch: Evaluator, formed: bool) -> Callable[[], pd.Series]:
    operands = [_argument(each, batch, formed) for each in node.operands]
    keywords = {name: _argument(each, batch, formed) for name, each in node.keywords.items()}

    def call() -> pd.Series:
        try:
            result = batch.scope.functions[node.value](*operands, **keywords)
        except Exception as error:
            raise SpvmpError(f"{node.text} failed with {type(error).__name__}: {error}") from error
        if np.shape(result) != (len(batch),):
            raise SpvmpError(
                f"{node.text} must return one value for each row, not the shape {np.shape(result)}."
            )
        return pd.Series(result)

    return call


def _argument(node: Expr, batch: Evaluator, formed: bool) -> Any:
    node = node.bare
    if node.calls("c") and "c" not in batch.scope.functions:
        return [_argument(each, batch, formed) for each in node.operands]
    if is_sequence(node):
        return list(constant(node))
    value = batch.evaluate(node)
    if not isinstance(value, Labels) and np.ndim(value) != 1:
        return value
    form = batch.form(node)
    if node.kind == "name":
        column = batch.frame[node.value]
        if column.dtype.kind == "M" and (form is None or form == Form("date", zone_of(column))):
            return column.reset_index(drop=True).copy()
    if form is None or not formed:
        form = Form("date", form.zone) if form else Form()
    return form.series(form.categorise(as_labels(value), node.text) if form.categories else value)
