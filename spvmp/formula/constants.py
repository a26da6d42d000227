"""The values of options: numbers, text and lists that a formula writes out."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.formula.syntax import Expr
from spvmp.formula.tokens import Misplaced

MAX_LISTED = 10_000

CONSTANTS: dict[str, float | None] = {
    **{prefix + "pi": math.pi for prefix in ("", "np.", "numpy.", "math.")},
    **{prefix + name: getattr(math, name) for prefix in ("np.", "numpy.", "math.") for name in ("e", "inf")},
    **dict.fromkeys(["Inf", "inf"], math.inf),
    **dict.fromkeys(["None", "NULL", "NA", "np.nan"]),
}
_OPTIONS_ONLY = {"T": True, "F": False}
_ARITHMETIC: dict[str, Any] = {"*": operator.mul, "/": operator.truediv, "^": math.pow, "**": math.pow}
_WRAPPERS = ("list", "tuple", "np.array", "numpy.array")


def constant(node: Expr, learned: Mapping[str, Array] | None = None) -> Any:
    """The value of an option: a number, text, truth value or tuple of them.

    It must be written out, but for the statistics, such as median(x), whose values are `learned`.
    """
    node = node.bare
    if node.kind == "literal":
        return node.value
    if node.kind == "name" and node.text in (named := CONSTANTS | _OPTIONS_ONLY):
        return named[node.text]
    if node.kind == "call" and learned and node.text in learned:
        values = learned[node.text].tolist()
        return values[0] if len(values) == 1 else tuple(values)
    if node.calls("I") and len(node.operands) == 1:
        # The set {"a"} is read as I("a").
        return constant(node.operands[0], learned)
    if node.calls("c", *_WRAPPERS) and not node.keywords:
        items = tuple(constant(each, learned) for each in node.operands)
        if node.text.startswith(("[", "(")):
            return items
        if node.calls("c"):
            return tuple(each for item in items for each in (item if isinstance(item, tuple) else [item]))
        return items[0] if len(items) == 1 and isinstance(items[0], tuple) else items
    if node.kind in ("unary", "sum") or node.applies(":", *_ARITHMETIC) or node.calls("float", *_SEQUENCES):
        try:
            return _calculate(node, learned)
        except (ArithmeticError, TypeError, ValueError):
            raise Misplaced(
                node, f"{node.text} is not a number, or a list of up to {MAX_LISTED:,} of them."
            ) from None
    raise Misplaced(node, f"Write out the value of {node.text} here: an option cannot be a variable.")


def is_sequence(node: Expr) -> bool:
    """Whether it makes a list from no column, as seq(0, 10, 2) and 1:3 do."""
    if not (node.bare.calls(*_WRAPPERS, *_SEQUENCES) or node.bare.applies(":")):
        return False
    return all(each.text in CONSTANTS for each in node.walk() if each.kind == "name")


def _calculate(node: Expr, learned: Mapping[str, Array] | None) -> Any:
    if node.kind == "unary" and node.value == "-" and node.operands[0].applies(":"):
        # In R, -1:1 starts at -1.
        first, last = (constant(each, learned) for each in node.operands[0].operands)
        return _seq(-first, last)
    values = [constant(each, learned) for each in node.operands]
    if node.calls("float"):
        return float(*values)
    if node.applies(":"):
        return _seq(*values)
    if node.kind == "call":
        keywords = {
            {"from": "start", "length.out": "length"}.get(name, name): constant(each, learned)
            for name, each in node.keywords.items()
        }
        return _SEQUENCES[node.value](*values, **keywords)
    if node.kind == "sum":
        return _elementwise(lambda *terms: sum(terms), values)
    if node.kind == "unary":
        if node.value not in "+-":
            raise ValueError
        return _elementwise(operator.neg if node.value == "-" else operator.pos, values)
    return _elementwise(lambda a, b: float(_ARITHMETIC[node.value](float(a), float(b))), values)


def _elementwise(function: Callable[..., Any], values: list[Any]) -> Any:
    lengths = [len(each) for each in values if isinstance(each, tuple)]
    if not lengths:
        return function(*values)
    lists = (each if isinstance(each, tuple) else [each] * lengths[0] for each in values)
    return tuple(function(*items) for items in zip(*lists, strict=True))


def _few(count: float) -> int:
    if not 0 < count <= MAX_LISTED:
        raise ValueError
    return int(count)


def _seq(start: Any = 1, to: Any = None, by: Any = None, length: Any = None) -> tuple[float, ...]:
    """R's seq(), which includes its end."""
    if length is not None and by is None:
        return _linspace(start, to, length)
    by = (1 if to >= start else -1) if by is None else by
    count = _few((to - start) / by + 1 + 1e-10 if length is None else length)
    values = [start + place * by for place in range(count)]
    return tuple(values if to is None else [(min if by > 0 else max)(each, to) for each in values])


def _linspace(start: float, stop: float, num: int = 50, endpoint: bool = True) -> tuple[float, ...]:
    return tuple(np.linspace(start, stop, _few(num), endpoint).tolist())


def _arange(start: float, stop: float | None = None, step: float = 1) -> tuple[float, ...]:
    start, stop = (0, start) if stop is None else (start, stop)
    _few((stop - start) / step)
    return tuple(np.arange(start, stop, step).tolist())


_SEQUENCES: dict[str, Callable[..., tuple[float, ...]]] = {
    "seq": _seq,
    "range": _arange,
    **{f"{module}.arange": _arange for module in ("np", "numpy")},
    **{f"{module}.linspace": _linspace for module in ("np", "numpy")},
}
