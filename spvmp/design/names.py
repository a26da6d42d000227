"""Resolve the names in a formula to columns and functions, before any row is read."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from spvmp.design.calls import options
from spvmp.design.frames import Table
from spvmp.design.functions import (
    CONSTANTS,
    FACTOR_FUNCTIONS,
    LEARNED_FUNCTIONS,
    OUR_FUNCTIONS,
    OUR_SPELLING,
    ROW_FUNCTIONS,
    own_name,
)
from spvmp.formula import Node
from spvmp.formula.tokens import Misplaced, suggestion


def data_arguments(node: Node) -> tuple[Node, ...]:
    """The children that are evaluated on the rows; the rest are options."""
    if _takes_options(node) or node.applies("%in%"):
        return node.operands[:1]
    return (*node.operands, *node.keywords.values())


def _takes_options(node: Node) -> bool:
    return node.kind == "call" and own_name(node.value) in (*FACTOR_FUNCTIONS, *LEARNED_FUNCTIONS, "cut", "I")


def evaluated(nodes: Iterable[Node]) -> Iterator[Node]:
    """Every part of these expressions that is evaluated, inner ones first."""
    for node in nodes:
        yield from evaluated(data_arguments(node))
        yield node


def columns_under(nodes: Iterable[Node], known: Container[str]) -> tuple[str, ...]:
    """The `known` columns that these expressions read. A column hides a constant of its name."""
    names = dict.fromkeys(node.value for node in evaluated(nodes) if node.kind == "name")
    return tuple(name for name in names if name not in CONSTANTS or name in known)


def plain_column(node: Node) -> str | None:
    """The column of `f`, `C(f)` or `factor(f)`, and None for any other expression."""
    node = node.bare
    if node.calls(*FACTOR_FUNCTIONS) and node.operands:
        return plain_column(node.operands[0])
    return node.value if node.kind == "name" else None


def resolve(nodes: Iterable[Node], table: Table, offered: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """Check that every name is known, and return the caller's functions that are used."""
    used = {}
    for node in evaluated(nodes):
        if node.kind == "name" and node.value not in table and node.value not in CONSTANTS:
            raise Misplaced(node, table.absence(node.value))
        if node.kind == "call" and (own_name(node.value) not in OUR_FUNCTIONS or _redefined(node, offered)):
            used[node.value] = _callers_function(node, offered)
        elif _takes_options(node):
            options(node)
    return used


def _redefined(node: Node, offered: Mapping[str, Any]) -> bool:
    """Whether the caller wrote a function under one of our names. One merely imported does not count."""
    function = offered.get(node.value)
    if not isinstance(function, FunctionType):
        return False
    if function.__module__ != offered.get("__name__", function.__module__):
        return False
    if node.value not in ROW_FUNCTIONS:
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


def _callers_function(node: Node, offered: Mapping[str, Any]) -> Callable[..., Any]:
    if (found := _find_function(node.value, offered)) is not None:
        return found
    if node.value in OUR_SPELLING:
        raise Misplaced(node, f"{node.value}() cannot be used here: {OUR_SPELLING[node.value]}.")
    advice = suggestion(node.value, (*OUR_FUNCTIONS, "s", "te", "offset", "cbind"))
    method = " Methods are not called: write mean(x) for x.mean()." * (not node.operands)
    raise Misplaced(node, f"There is no function {node.value}.{method or advice}")
