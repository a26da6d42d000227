"""The operators and functions that a formula may apply to each row, under R's names and NumPy's."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from spvmp.arrays import Array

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


def _round(x: Array, digits: float = 0, *, decimals: float = 0) -> Array:
    return np.round(x, int(digits or decimals))


def _clip(x: Array, low: Array | None = None, high: Array | None = None, **named: Array | None) -> Array:
    for name, bound in named.items():
        if name in ("a_min", "min", "lower") and low is None:
            low = bound
        elif name in ("a_max", "max", "upper") and high is None:
            high = bound
        else:
            raise TypeError
    return np.clip(x, -np.inf if low is None else low, np.inf if high is None else high)


def _find_interval(x: Array, vec: Array) -> Array:
    return np.digitize(x, vec)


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
# These need their np., as the bare names are likely ones for a caller's own functions.
_PREFIXED_UNARY = ("negative", "positive", "rint", "sinc", "logical_not")
_PREFIXED_BINARY = (
    *("add", "subtract", "multiply", "divide", "true_divide", "floor_divide", "float_power", "remainder"),
    *("fmod", "fmin", "fmax", "heaviside", "copysign", "logaddexp", "logical_xor"),
)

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
    "logit": _unary(special.logit),
    "qlogis": _unary(special.logit),
    "expit": _unary(special.expit),
    "plogis": _unary(special.expit),
    "qnorm": _unary(special.ndtri),
    "pnorm": _unary(special.ndtr),
    "as.numeric": _unary(np.asarray),
    "as.integer": _unary(np.trunc),
    "findInterval": _find_interval,
    **{f"np.{name}": _unary(getattr(np, name)) for name in _PREFIXED_UNARY},
    **{f"np.{name}": _binary(getattr(np, name)) for name in _PREFIXED_BINARY},
    **{f"np.{name}": getattr(np, name) for name in ("digitize", "interp", "isclose", "polyval")},
    "np.float64": _unary(np.asarray),
}
# The places and names of the arguments that are lists.
LIST_ARGUMENTS: dict[str, tuple[int | str, ...]] = {
    "findInterval": (1, "vec"),
    "np.digitize": (1, "bins"),
    "np.interp": (1, 2, "xp", "fp"),
    "np.polyval": (0, "p"),
}
COMPARING_FUNCTIONS = {
    "np.less": "<",
    "np.less_equal": "<=",
    "np.greater": ">",
    "np.greater_equal": ">=",
    "np.equal": "==",
    "np.not_equal": "!=",
}
CHOOSING_FUNCTIONS = ("ifelse", "where", "np.select")
BANDING_FUNCTIONS = ("cut", "pd.cut", "pd.qcut")
QUANTILES = ("quantile", "np.percentile")

FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
STATISTICS = ("mean", "sd", "std", "var", "median", "min", "max")
LEARNED_FUNCTIONS = ("poly", "scale", "center", "standardize", *STATISTICS, *QUANTILES)
OUR_FUNCTIONS = (
    *(*ROW_FUNCTIONS, *COMPARING_FUNCTIONS, *CHOOSING_FUNCTIONS, *BANDING_FUNCTIONS),
    *(*FACTOR_FUNCTIONS, *LEARNED_FUNCTIONS, "I", "interaction", "strata", "np.isin"),
)

OUR_SPELLING = {
    **dict.fromkeys(
        ["bs", "ns", "cr", "cs", "rcs", "lo", "pb", "gp", "pspline"], "write s(x) for a smooth curve"
    ),
    "cc": 'write s(x, bs="cc", period=24) for a cyclic curve',
    "dummy": 'write I(f == "level")',
    "lag": "add the lagged column to the data",
    "cbind": "it stands alone before the ~, as in cbind(successes, failures) ~ x",
    "c": "a list is only the value of an option. For a factor, write C(f)",
    **dict.fromkeys(
        ["s", "te", "ti", "t2", "offset"], "it is a term of its own, and cannot go inside another"
    ),
}
# Rows with missing values are gone before any function sees them.
_NUMPY_SYNONYMS = {
    **{f"nan{name}": name for name in (*STATISTICS, "quantile", "percentile")},
    "amin": "min",
    "amax": "max",
    "in1d": "isin",
    "around": "round",
    "fix": "trunc",
    "pow": "power",
}
_MODULES = {"np": "np", "numpy": "np", "pd": "pd", "pandas": "pd"}


def own_name(function: str) -> str:
    """A function's name as the tables here have it, whatever its module's prefix."""
    module, _, name = function.partition(".")
    name = _NUMPY_SYNONYMS.get(name, name)
    if module in ("np", "numpy", "math") and name in (*ROW_FUNCTIONS, *STATISTICS, "where", "quantile"):
        return name
    short = f"{_MODULES.get(module)}.{name}"
    return short if short in OUR_FUNCTIONS else function
