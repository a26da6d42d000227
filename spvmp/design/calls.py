"""Apply the function that a call names: one of ours, or one that the caller passed in."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.functions import (
    FACTOR_FUNCTIONS,
    LEARNED_FUNCTIONS,
    OUR_FUNCTIONS,
    ROW_FUNCTIONS,
    STATISTICS,
    own_name,
)
from spvmp.design.values import Labels, Value, as_labels, cross, locate, read_column
from spvmp.design.wording import listing
from spvmp.errors import SpvmpError
from spvmp.formula.syntax import Node, constant
from spvmp.formula.tokens import Misplaced, suggestion

if TYPE_CHECKING:
    from spvmp.design.batches import Batch

# Between these sizes, squares and cubes neither overflow nor vanish.
LARGEST = 1e100
SMALLEST = 1e-80
MAX_DEGREE = 20

_OPTIONS = {
    "C": ("contrasts", "levels"),
    "factor": ("levels", "ordered"),
    "ordered": ("levels",),
    "relevel": ("ref",),
    "poly": ("degree", "raw"),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "cut": ("breaks", "right"),
    **dict.fromkeys(STATISTICS, ("na.rm",)),
}


def options(node: Node) -> dict[str, Node]:
    """The arguments after the first of one of our functions, by name."""
    names = _OPTIONS.get(own_name(node.value), ())
    if not 1 <= len(node.operands) <= 1 + len(names):
        takes = f", then {' and '.join(names)}" if names else ""
        raise Misplaced(node, f"{node.value}() takes one variable{takes}.")
    given = dict(zip(names, node.operands[1:], strict=False))
    for name in node.keywords:
        if name not in names:
            raise Misplaced(
                node.option(name), f"{node.value}() has no option {name}.{suggestion(name, names)}"
            )
        if name in given:
            raise Misplaced(given[name], f"{node.value}() takes one variable, and its {name} only once.")
    return given | node.keywords


def option(node: Node, name: str, default: Any) -> Any:
    given = options(node)
    return constant(given[name]) if name in given else default


def degree(node: Node) -> int:
    value = option(node, "degree", 1)
    if type(value) is not int or not 1 <= value <= MAX_DEGREE:
        raise SpvmpError(f"In {node.text}, the degree must be a whole number from 1 to {MAX_DEGREE}.")
    return value


def is_learned(node: Node) -> bool:
    """Whether the call needs a state from the training rows."""
    if node.kind != "call" or own_name(node.value) not in LEARNED_FUNCTIONS:
        return False
    return not (node.value == "poly" and option(node, "raw", False))


def apply(node: Node, batch: Batch) -> Any:
    name = own_name(node.value)
    if node.value in batch.scope.functions or name not in OUR_FUNCTIONS:
        return _call_theirs(node, batch)
    if name in ROW_FUNCTIONS:
        return _row_function(name, node, batch)
    if name in LEARNED_FUNCTIONS:
        return _learned_function(name, node, batch)
    if name in FACTOR_FUNCTIONS:
        return _factor(node, batch)
    if name == "I":
        return batch.evaluate(node.operands[0])
    return _cut(node, batch) if name == "cut" else _interaction(node, batch)


def _row_function(name: str, node: Node, batch: Batch) -> Array:
    operands = [batch.operand(each) for each in node.operands]
    keywords = {key: batch.operand(each) for key, each in node.keywords.items()}
    try:
        return ROW_FUNCTIONS[name](*operands, **keywords)
    except (ArithmeticError, TypeError, ValueError):
        raise SpvmpError(f"In {node.text}, {name}() does not take these arguments.") from None


def _learned_function(name: str, node: Node, batch: Batch) -> Any:
    if not is_learned(node):
        return batch.numbers(node.operands[0])[:, None] ** np.arange(1, degree(node) + 1)
    if node.text not in batch.scope.states:
        raise SpvmpError(f"{node.text} cannot be used here. Add its values to the data as a column.")
    state = batch.scope.states[node.text]
    if name in STATISTICS:
        return state[0]
    x = batch.numbers(node.operands[0])
    if name == "poly":
        return np.column_stack(orthogonal_polynomials(x, state)[1:]) / np.sqrt(state[0, 2])
    return (x - state[0]) / state[1]


def orthogonal_polynomials(x: Array, recurrence: Array) -> list[Array]:
    """Polynomials of mean square 1, from the constant up. Each row of the recurrence adds a degree."""
    polynomials, previous_norm = [np.zeros_like(x), np.ones_like(x)], 0.0
    for shift, norm, _ in recurrence:
        polynomials.append(((x - shift) * polynomials[-1] - previous_norm * polynomials[-2]) / norm)
        previous_norm = norm
    return polynomials[1:]


def _factor(node: Node, batch: Batch) -> Labels:
    stated = option(node, "levels", None)
    labels = batch.labels(node.operands[0])
    if stated is None:
        return labels
    if not isinstance(stated, tuple) or not stated or len(set(stated)) < len(stated) or not _one_type(stated):
        raise SpvmpError(f'In {node.text}, list each level once, as in levels=["low", "high"].')
    levels = np.array(stated, dtype=object if isinstance(stated[0], str) else None)
    codes, (present,) = cross([labels])
    places = locate([present], [levels], node.text)
    if (places < 0).any():
        raise SpvmpError(f"{node.text} does not list the levels {listing(present[places < 0])}. Add them.")
    return Labels(places[codes], levels, stated=True)


def _one_type(values: Sequence[Any]) -> bool:
    return all(isinstance(each, str) for each in values) or all(
        isinstance(each, int | float) for each in values
    )


def _interaction(node: Node, batch: Batch) -> Labels:
    if not node.operands or set(node.keywords) - {"drop"}:
        raise SpvmpError(f"In {node.text}, interaction() takes only factors. It can also be written a:b.")
    codes, keys = cross([batch.labels(each) for each in node.operands])
    # Escaping the separator where it is part of a level keeps ("1.1", "1") and ("1", "1.1") apart.
    parts = [[str(level).replace(".", r"\.") for level in key] for key in keys]
    names = as_labels(np.array([".".join(cell) for cell in zip(*parts, strict=True)], dtype=object))
    return Labels(names.codes[codes], names.levels)


def _cut(node: Node, batch: Batch) -> Labels:
    breaks, right = option(node, "breaks", None), option(node, "right", True)
    numeric = isinstance(breaks, tuple) and all(isinstance(each, int | float) for each in breaks)
    if not numeric or len(breaks) < 3 or any(low >= high for low, high in pairwise(breaks)):
        raise SpvmpError(f"In {node.text}, list the breaks in increasing order, as in cut(x, c(0, 10, 20)).")
    x = batch.numbers(node.operands[0])
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if (outside := (codes < 0) | (codes >= len(breaks) - 1)).any():
        raise SpvmpError(
            f"{node.text} has no interval for the values {listing(x[outside])}. Widen the breaks."
        )
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(breaks)]
    return Labels(codes, np.array(names, dtype=object), stated=True)


def _call_theirs(node: Node, batch: Batch) -> Value:
    """The caller's function, given copies of its columns as pandas Series."""
    function = batch.scope.functions.get(node.value)
    if function is None:
        raise SpvmpError(f"The formula needs your function {node.value}. Pass it in `functions`.")
    if not len(batch):
        return np.empty(0)
    operands = [_for_caller(each, batch) for each in node.operands]
    keywords = {name: _for_caller(each, batch) for name, each in node.keywords.items()}
    try:
        result = function(*operands, **keywords)
    except Exception as error:
        raise SpvmpError(f"{node.text} failed with {type(error).__name__}: {error}") from error
    if np.shape(result) != (len(batch),):
        raise SpvmpError(f"{node.text} must return one value for each row, not the shape {np.shape(result)}.")
    value, missing = read_column(pd.Series(result), node.text)
    if missing.any():
        raise SpvmpError(f"{node.text} returned missing values for complete rows. Return a value for each.")
    return value


def _for_caller(node: Node, batch: Batch) -> Any:
    if node.kind == "name" and node.value in batch.columns and batch.frame[node.value].dtype.kind == "M":
        return batch.frame[node.value].reset_index(drop=True).copy()
    value = batch.evaluate(node)
    if isinstance(value, Labels):
        return pd.Series(value.levels[value.codes])
    return pd.Series(value, copy=True) if np.ndim(value) == 1 else value


def largest(values: Array) -> float:
    """The greatest magnitude, or NaN if any value is."""
    return float(max(values.max(initial=0), -values.min(initial=0)))
