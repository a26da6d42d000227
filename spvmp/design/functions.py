"""The operators and functions that a formula may apply to each row, under R's names and NumPy's."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from spvmp.arrays import Array

CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "numpy.pi": np.pi, "math.pi": np.pi, "np.e": np.e}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
    "&": np.logical_and,
    "|": np.logical_or,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def _log(x: Array, base: float = np.e) -> Array:
    return np.log(x) / np.log(base)


def _round(x: Array, digits: float = 0) -> Array:
    return np.round(x, int(digits))


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.clip(x, low, high)


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return np.where(test, yes, no)


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    # NumPy would take a second argument as the place to write its result.
    return lambda x: function(x)


def _binary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y: function(x, y)


_UNARY = (
    *("abs", "absolute", "fabs", "sign", "sqrt", "cbrt", "square", "reciprocal", "floor", "ceil", "trunc"),
    *("exp", "exp2", "expm1", "log2", "log10", "log1p", "radians", "degrees", "deg2rad", "rad2deg"),
    *(
        "sin",
        "cos",
        "tan",
        "arcsin",
        "arccos",
        "arctan",
        "sinh",
        "cosh",
        "tanh",
        "arcsinh",
        "arccosh",
        "arctanh",
    ),
)
_BINARY = ("power", "mod", "minimum", "maximum", "arctan2", "hypot", "logical_and", "logical_or")

ROW_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _UNARY},
    **{name.replace("arc", "a"): _unary(getattr(np, name)) for name in _UNARY if name.startswith("arc")},
    **{name: _binary(getattr(np, name)) for name in _BINARY},
    "log": _log,
    "round": _round,
    "ceiling": _unary(np.ceil),
    "atan2": _binary(np.arctan2),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "clip": _clip,
    "ifelse": _ifelse,
    "where": _ifelse,
    "logit": _unary(special.logit),
    "qlogis": _unary(special.logit),
    "expit": _unary(special.expit),
    "plogis": _unary(special.expit),
    "qnorm": _unary(special.ndtri),
    "pnorm": _unary(special.ndtr),
    "as.numeric": _unary(np.asarray),
    "as.integer": _unary(np.trunc),
}

FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
STATISTICS = ("mean", "sd", "std", "var", "median", "min", "max")
LEARNED_FUNCTIONS = ("poly", "scale", "center", "standardize", *STATISTICS)
OUR_FUNCTIONS = (*ROW_FUNCTIONS, *FACTOR_FUNCTIONS, *LEARNED_FUNCTIONS, "I", "interaction", "cut")

OUR_SPELLING = {
    **dict.fromkeys(
        ["bs", "ns", "cr", "cs", "rcs", "lo", "pb", "gp", "pspline"], "write s(x) for a smooth curve"
    ),
    "cc": 'write s(x, bs="cc", period=24) for a cyclic curve',
    "dummy": 'write I(f == "level")',
    "lag": "add the lagged column to the data",
    "cbind": "it stands alone before the ~, as in cbind(successes, failures) ~ x",
    "c": "a list is only the value of an option",
    **dict.fromkeys(
        ["s", "te", "ti", "t2", "offset"], "it is a term of its own, and cannot go inside another"
    ),
}


def own_name(function: str) -> str:
    """A function's name without NumPy's or math's prefix."""
    module, _, name = function.partition(".")
    return name if module in ("np", "numpy", "math") and name in (*ROW_FUNCTIONS, *STATISTICS) else function
