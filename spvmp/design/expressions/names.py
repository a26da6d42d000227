"""Resolve the names in a formula to columns and functions, before any row is read."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from spvmp.design.data.frames import Table
from spvmp.design.expressions.arguments import options, statistics_in
from spvmp.design.expressions.functions import (
    BANDING_FUNCTIONS,
    CHOOSING_FUNCTIONS,
    COMPARING_FUNCTIONS,
    COMPARISONS,
    FACTOR_FUNCTIONS,
    LEARNED_FUNCTIONS,
    OUR_FUNCTIONS,
    OUR_SPELLING,
    ROW_FUNCTIONS,
    own_name,
)
from spvmp.formula import Expr
from spvmp.formula.constants import CONSTANTS, is_sequence
from spvmp.formula.syntax import SHADOWABLE, THEIRS
from spvmp.formula.tokens import Misplaced, suggestion


def data_arguments(node: Expr) -> tuple[Expr, ...]:
    """The children that are evaluated on the rows; the rest are options."""
    if node.kind == "call" and own_name(node.value) in BANDING_FUNCTIONS:
        # Breaks may hold statistics of the rows, as in c(0, median(x), Inf).
        given = (*node.operands[1:], *node.keywords.values())
        return (*node.operands[:1], *(each for option in given for each in statistics_in(option)))
    if _takes_options(node) or node.applies("%in%"):
        return node.operands[:1]
    children = (*node.operands, *node.keywords.values())
    return tuple(_unlisted(children)) if node.kind == "call" else children


def _unlisted(arguments: Iterable[Expr]) -> Iterator[Expr]:
    """A function's arguments, with the items of a list in its place."""
    for node in arguments:
        if node.bare.calls("c"):
            yield from _unlisted(node.bare.operands)
        elif not is_sequence(node):
            yield node


def _takes_options(node: Expr) -> bool:
    with_options = (*FACTOR_FUNCTIONS, *LEARNED_FUNCTIONS, *BANDING_FUNCTIONS, "np.isin", "I")
    return node.kind == "call" and own_name(node.value) in with_options


def source_of(node: Expr, through_levels: bool = False) -> Expr:
    """The expression inside I() and C(), which leave its values alone, unless they state its levels."""
    node = node.bare
    if node.calls("I", *FACTOR_FUNCTIONS) and (through_levels or "levels" not in options(node)):
        return source_of(node.operands[0], through_levels)
    return node


def columns_with_forms(nodes: Iterable[Expr]) -> list[Expr]:
    """The columns whose order, zone or type of cell bears on these expressions."""
    found = []
    for node in evaluated(nodes):
        name = own_name(node.value) if node.kind == "call" else None
        theirs = name is not None and name not in OUR_FUNCTIONS
        if (
            theirs
            or name in (*COMPARING_FUNCTIONS, "np.isin", "interaction", "strata")
            or node.applies(*COMPARISONS, "%in%")
        ):
            found += [source for each in data_arguments(node) if (source := source_of(each)).kind == "name"]
    return list(dict.fromkeys(found))


def evaluated(nodes: Iterable[Expr]) -> Iterator[Expr]:
    """Every part of these expressions that is evaluated, inner ones first."""
    for node in nodes:
        yield from evaluated(data_arguments(node))
        yield node


def columns_under(nodes: Iterable[Expr], known: Container[str]) -> tuple[str, ...]:
    """The `known` columns that these expressions read. A column hides a constant of its name."""
    names = dict.fromkeys(node.value for node in evaluated(nodes) if node.kind == "name")
    return tuple(name for name in names if name not in CONSTANTS or name in known)


def plain_column(node: Expr) -> str | None:
    """The column of `f`, `C(f)` or `factor(f)`, and None for any other expression."""
    node = node.bare
    if (node.calls(*FACTOR_FUNCTIONS) and node.operands) or (
        node.calls("strata") and len(node.operands) == 1
    ):
        return plain_column(node.operands[0])
    return node.value if node.kind == "name" else None


def resolve(nodes: Iterable[Expr], table: Table, offered: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """Check that every name is known, and return the caller's functions that are used."""
    used = {}
    for node in evaluated(nodes):
        if node.kind == "name" and node.value not in table and node.value not in CONSTANTS:
            raise Misplaced(node, table.absence(node.value))
        if node.kind == "call" and (own_name(node.value) not in OUR_FUNCTIONS or _redefined(node, offered)):
            used[node.value] = _callers_function(node, offered, table)
        elif _takes_options(node):
            options(node)
    return used


def shadowed(offered: Mapping[str, Any]) -> list[str]:
    """Our newer functions that the caller has too, from anywhere but a library that they stand for."""
    homes = {
        name: getattr(offered[name], "__module__", "") for name in SHADOWABLE if callable(offered.get(name))
    }
    return [name for name, home in homes.items() if str(home).partition(".")[0] not in ("numpy", "scipy")]


def _redefined(node: Expr, offered: Mapping[str, Any]) -> bool:
    """Whether the caller wrote a function under one of our names. One merely imported does not count."""
    function = offered.get(node.value)
    if not isinstance(function, FunctionType):
        return False
    if function.__module__ != offered.get("__name__", function.__module__):
        return False
    if node.value not in (*ROW_FUNCTIONS, *CHOOSING_FUNCTIONS):
        raise Misplaced(node, f"{node.value}() is both yours and part of the formula language. Rename yours.")
    return True


def _find_function(name: str, offered: Mapping[str, Any]) -> Any:
    """The caller's function of this name, which may be `module.function`, or None."""
    first, *attributes = name.split(".")
    found = offered.get(name)
    if found is None:
        found = offered.get(first)
        for attribute in attributes:
            found = getattr(found, attribute, None) if isinstance(found, ModuleType) else None
    return found if callable(found) else None


def _callers_function(node: Expr, offered: Mapping[str, Any], table: Table) -> Callable[..., Any]:
    if (found := _find_function(node.value.removeprefix(THEIRS), offered)) is not None:
        return found
    if node.value in OUR_SPELLING:
        raise Misplaced(node, f"{node.value}() cannot be used here: {OUR_SPELLING[node.value]}.")
    advice = suggestion(node.value, (*OUR_FUNCTIONS, "s", "te", "offset", "cbind"))
    if node.value.startswith("np."):
        name = node.value.removeprefix("np.")
        unimported = " Import NumPy as np where you call fit, or pass the function in `functions`."
        advice = unimported if hasattr(np, name) else suggestion(name, dir(np))
    is_method = not node.operands or node.value.partition(".")[0] in table
    method = (
        " Methods are not called: write mean(x) for x.mean(), np.isin(f, ...) for f.isin(...)." * is_method
    )
    raise Misplaced(node, f"There is no function {node.value}.{method or advice}")
