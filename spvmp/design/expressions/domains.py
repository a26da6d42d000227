"""What the form of an expression says about the values that its columns can sensibly take."""

from collections.abc import Iterable

from spvmp.design.expressions.functions import (
    BANDING_FUNCTIONS,
    CHOOSING_FUNCTIONS,
    COMPARING_FUNCTIONS,
    COMPARISONS,
    OUR_FUNCTIONS,
    own_name,
)
from spvmp.design.expressions.names import evaluated
from spvmp.formula import Expr

_STEPPED_OPERATORS = (*COMPARISONS, "%in%", "%%", "%", "%/%", "//", "&", "|", "!", "~")
_STEPPED_FUNCTIONS = (
    *("floor", "ceil", "ceiling", "trunc", "round", "sign", "as.integer", "mod", "interaction", "strata"),
    *("logical_and", "logical_or", "np.logical_not", "np.logical_xor", "C", "factor", "as.factor"),
    *("np.isin", "np.isclose", "np.digitize", "findInterval", "np.rint", "np.heaviside"),
    *("np.floor_divide", "np.remainder", "np.fmod"),
    *(*BANDING_FUNCTIONS, *CHOOSING_FUNCTIONS, *COMPARING_FUNCTIONS),
)
_PARTIAL_OPERATORS = ("/", "^", "**")
_PARTIAL_FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "sqrt", "reciprocal", "power", "logit", "qlogis", "qnorm"),
    *("arcsin", "arccos", "arccosh", "arctanh", "asin", "acos", "acosh", "atanh"),
    *("np.divide", "np.true_divide", "np.float_power"),
)


def stepped_columns(nodes: Iterable[Expr]) -> set[str]:
    """The columns that are compared, rounded or banded, and so may be codes with nothing between them."""
    steps = [node for node in evaluated(nodes) if _may_be(node, _STEPPED_OPERATORS, _STEPPED_FUNCTIONS)]
    return {node.value for node in evaluated(steps) if node.kind == "name"}


def is_partial(node: Expr) -> bool:
    """Whether the expression may have a pole, or no value, for some values of its columns."""
    return any(
        _may_be(each, _PARTIAL_OPERATORS, _PARTIAL_FUNCTIONS) and not _is_polynomial(each)
        for each in evaluated([node])
    )


def divisors(node: Expr) -> list[Expr]:
    """The parts of the expression whose zeros are its poles."""
    found = []
    for each in evaluated([node]):
        inverse_power = each.applies("^", "**") and each.operands[1].bare.text.startswith("-")
        if inverse_power or (each.kind == "call" and own_name(each.value) == "reciprocal"):
            found.append(each.operands[0].bare)
        elif (each.applies("/") and not _is_polynomial(each)) or each.calls("np.divide", "np.true_divide"):
            found.append(each.operands[1].bare)
    return found


def _is_polynomial(node: Expr) -> bool:
    if node.kind != "binary" or (right := node.operands[1].bare).kind != "literal":
        return False
    return node.value == "/" or (isinstance(right.value, int) and right.value >= 0)


def _may_be(node: Expr, operators: tuple[str, ...], functions: tuple[str, ...]) -> bool:
    """A function of the caller's may be anything."""
    if node.kind == "call":
        return own_name(node.value) in functions or own_name(node.value) not in OUR_FUNCTIONS
    return node.kind in ("binary", "unary") and node.value in operators
