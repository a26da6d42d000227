"""Apply the function that a call names: one of ours, or one that the caller passed in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.values import Labels, as_labels, cross, kind_of, local, locate
from spvmp.design.expressions import banding, comparisons
from spvmp.design.expressions.arguments import option, options
from spvmp.design.expressions.functions import (
    BANDING_FUNCTIONS,
    CHOOSING_FUNCTIONS,
    COMPARING_FUNCTIONS,
    FACTOR_FUNCTIONS,
    LEARNED_FUNCTIONS,
    LIST_ARGUMENTS,
    OUR_FUNCTIONS,
    OUR_SPELLING,
    QUANTILES,
    ROW_FUNCTIONS,
    STATISTICS,
    own_name,
)
from spvmp.design.expressions.scope import Evaluator
from spvmp.design.expressions.user_functions import call_theirs
from spvmp.errors import SpvmpError
from spvmp.formula.constants import constant, is_sequence
from spvmp.formula.syntax import Expr

# Between these sizes, squares and cubes neither overflow nor vanish.
LARGEST = 1e100
SMALLEST = 1e-80
MAX_DEGREE = 20


def degree(node: Expr) -> int:
    value = option(node, "degree", 1)
    if type(value) is not int or not 1 <= value <= MAX_DEGREE:
        raise SpvmpError(f"In {node.text}, the degree must be a whole number from 1 to {MAX_DEGREE}.")
    return value


def is_learned(node: Expr) -> bool:
    """Whether the call needs a state from the training rows."""
    if node.kind == "call" and own_name(node.value) in BANDING_FUNCTIONS:
        return banding.learns_breaks(node)
    if node.kind != "call" or own_name(node.value) not in LEARNED_FUNCTIONS:
        return False
    return not (node.value == "poly" and option(node, "raw", False))


def apply(node: Expr, batch: Evaluator) -> Any:
    name = own_name(node.value)
    if node.value not in batch.scope.functions and (node.calls("c") or is_sequence(node)):
        raise SpvmpError(f"{node.text} cannot be used here: {OUR_SPELLING['c']}.")
    if node.value in batch.scope.functions or name not in OUR_FUNCTIONS:
        return call_theirs(node, batch)
    if name in ROW_FUNCTIONS:
        return _row_function(name, node, batch)
    if name in LEARNED_FUNCTIONS:
        return _learned_function(name, node, batch)
    if name in FACTOR_FUNCTIONS:
        return _factor(node, batch)
    if name == "I":
        return batch.evaluate(node.operands[0])
    if name in BANDING_FUNCTIONS:
        return banding.cut(node, batch)
    if name in CHOOSING_FUNCTIONS:
        return _choose(node, batch)
    if name in COMPARING_FUNCTIONS:
        if len(node.operands) != 2 or node.keywords:
            raise SpvmpError(f"In {node.text}, {node.value}() takes the two things to compare.")
        return comparisons.compare(COMPARING_FUNCTIONS[name], node, batch)
    if name == "strata" and len(node.operands) == 1 and not node.keywords:
        return batch.labels(node.operands[0])
    return _isin(node, batch) if name == "np.isin" else _interaction(node, batch)


def _row_function(name: str, node: Expr, batch: Evaluator) -> Array:
    def argument(place: int | str, each: Expr) -> Any:
        if place in LIST_ARGUMENTS.get(name, ()):
            return np.array(constant(each, batch.scope.states), float)
        value = batch.evaluate(each)
        return value if value is None or isinstance(value, bool) else batch.operand(each, value)

    try:
        operands = [argument(place, each) for place, each in enumerate(node.operands)]
        keywords = {key: argument(key, each) for key, each in node.keywords.items()}
        if name in ("findInterval", "np.digitize"):
            operands[1:2] = [batch.rounded_like(node.operands[0], each) for each in operands[1:2]]
        return ROW_FUNCTIONS[name](*operands, **keywords)
    except SpvmpError:
        raise
    except (ArithmeticError, TypeError, ValueError):
        raise SpvmpError(f"In {node.text}, {node.value}() does not take these arguments.") from None


def _isin(node: Expr, batch: Evaluator) -> Array:
    if (listed := options(node).get("test_elements")) is None:
        raise SpvmpError(f'In {node.text}, list the values to look for, as in np.isin(f, ["a", "b"]).')
    return comparisons.among(node, listed, batch) ^ bool(option(node, "invert", False))


def _choose(node: Expr, batch: Evaluator) -> Any:
    """The first choice whose test holds. If any choice is text, the result is a factor."""
    tests, choices = _tests_and_choices(node)
    values = [batch.evaluate(each) for each in choices]
    if text := any(isinstance(value, str | Labels) for value in values):
        values = [_as_text(value) for value in values]
    else:
        values = [batch.operand(each, value) for each, value in zip(choices, values, strict=True)]
    holds = [np.broadcast_to(batch.operand(each) != 0, len(batch)) for each in tests]
    default = values[-1] if len(values) > len(tests) else _as_text(0) if text else 0
    chosen = np.select(holds, values[: len(tests)], default)
    return as_labels(chosen) if text else chosen


def _tests_and_choices(node: Expr) -> tuple[Sequence[Expr], Sequence[Expr]]:
    """A further choice at the end is for rows that pass no test."""
    select = own_name(node.value) == "np.select"
    names = ("condlist", "choicelist", "default") if select else ("test", "yes", "no")
    given = dict(zip(names, node.operands, strict=False)) | node.keywords
    tests, choices, otherwise = (given.get(name) for name in names)
    if tests and choices and len(given) == len(node.operands) + len(node.keywords) == 2 + bool(otherwise):
        if otherwise and not select:
            return [tests], [choices, otherwise]
        if select and tests.calls("c") and 0 < len(tests.operands) == len(choices.operands):
            return tests.operands, [*choices.operands, *filter(None, [otherwise])]
    example = '[x < 0, x < 1], ["low", "mid"], "high"' if select else 'x > 0, "high", "low"'
    raise SpvmpError(f"In {node.text}, give a test and its outcomes, as in {node.value}({example}).")


def _as_text(value: Any) -> Array:
    if value is None:
        raise SpvmpError("A choice in a formula cannot be missing. Drop those rows, or give them a level.")
    if np.ndim(value) == 0 and not isinstance(value, Labels):
        return np.array(str(value), dtype=object)
    labels = as_labels(value)
    return np.array([str(level) for level in labels.levels], dtype=object)[labels.codes]


def _learned_function(name: str, node: Expr, batch: Evaluator) -> Any:
    if not is_learned(node):
        return batch.numbers(node.operands[0])[:, None] ** np.arange(1, degree(node) + 1)
    if node.text not in batch.scope.states:
        raise SpvmpError(f"{node.text} cannot be used here. Add its values to the data as a column.")
    state = batch.scope.states[node.text]
    if name in QUANTILES and len(state) > 1:
        raise SpvmpError(f"{node.text} is several numbers, which can only be the breaks of cut().")
    if name in (*STATISTICS, *QUANTILES):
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


def _factor(node: Expr, batch: Evaluator) -> Labels:
    stated = option(node, "levels", None)
    labels = batch.labels(node.operands[0])
    if stated is None:
        return labels
    if not isinstance(stated, tuple) or not stated or len(set(stated)) < len(stated) or not _one_type(stated):
        raise SpvmpError(f'In {node.text}, list each level once, as in levels=["low", "high"].')
    levels = np.array(stated, dtype=object if isinstance(stated[0], str) else None)
    if kind_of(labels.levels) == "date" and levels.dtype == object:
        levels = np.array([batch.instant(text, node.operands[0]) for text in stated])
    codes, (present,) = cross([labels])
    places = locate([present], [levels], node.text)
    if (places < 0).any():
        unlisted = local(present[places < 0], batch.zone(node.operands[0]))
        raise SpvmpError(f"{node.text} does not list the levels {listing(unlisted)}. Add them.")
    return Labels(places[codes], levels, stated=True)


def _one_type(values: Sequence[Any]) -> bool:
    return all(isinstance(each, str) for each in values) or all(
        isinstance(each, int | float) for each in values
    )


def _interaction(node: Expr, batch: Evaluator) -> Labels:
    if not node.operands or set(node.keywords) - {"drop"}:
        raise SpvmpError(f"In {node.text}, {node.value}() takes only factors, such as {node.value}(a, b).")
    codes, keys = cross([batch.labels(each) for each in node.operands])
    # Escaping the separator where it is part of a level keeps ("1.1", "1") and ("1", "1.1") apart.
    forms = [batch.form(each) for each in node.operands]
    shown = [
        local(key, form.zone) if form and kind_of(key) == "date" else key
        for key, form in zip(keys, forms, strict=True)
    ]
    parts = [[str(level).replace(".", r"\.") for level in key] for key in shown]
    names = as_labels(np.array([".".join(cell) for cell in zip(*parts, strict=True)], dtype=object))
    return Labels(names.codes[codes], names.levels)


def largest(values: Array) -> float:
    """The greatest magnitude, or NaN if any value is."""
    return float(max(values.max(initial=0), -values.min(initial=0)))
