"""Compare numbers, dates, text and ordered factors, row by row."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.values import Labels, kind_of
from spvmp.design.expressions.functions import COMPARISONS
from spvmp.design.expressions.scope import Evaluator
from spvmp.errors import SpvmpError
from spvmp.formula.constants import constant
from spvmp.formula.syntax import Expr
from spvmp.formula.tokens import Misplaced


def compare(symbol: str, node: Expr, batch: Evaluator) -> Array:
    """The comparison of the two operands of `node`."""
    sides = [batch.evaluate(each) for each in node.operands]
    if symbol not in ("==", "!=") and len(batch) and (ranks := _ranks(sides, node, batch)):
        return COMPARISONS[symbol](*ranks)
    return _compare(symbol, sides, node, batch)


def among(node: Expr, listed: Expr, batch: Evaluator) -> Array:
    """Whether the first operand of `node` is one of the `listed` values."""
    values = constant(listed)
    values = values if isinstance(values, tuple) else (values,)
    if not values or any(each is None or isinstance(each, tuple) for each in values):
        raise Misplaced(listed, 'list the values to look for, as in c("a", "b") or ["a", "b"].')
    left, found = batch.evaluate(node.operands[0]), np.zeros(len(batch), bool)
    for each in values:
        found |= _compare("==", [left, each], node, batch)
    return found


def _ranks(sides: list[Any], node: Expr, batch: Evaluator) -> list[Array] | None:
    """Each side's place in the order of the one that is an ordered factor, if either is."""
    orders = (form.categories for each in node.operands if (form := batch.form(each)) and form.ordered)
    order = next(orders, None)
    if order is None:
        return None
    ranks = []
    for side in sides:
        cells = np.atleast_1d(side.levels[side.codes] if isinstance(side, Labels) else side)
        ranks.append(pd.Index(order, dtype=object).get_indexer(cells.astype(object)))
        if (unknown := ranks[-1] < 0).any():
            if not isinstance(order[0], str):
                # Numbers have an order of their own, which places a threshold between two levels.
                return None
            raise SpvmpError(
                f"In {node.text}, {listing(pd.unique(cells[unknown]))} has no place in the order "
                f"{listing(order, 10)}."
            )
    return ranks


def _compare(symbol: str, values: list[Any], node: Expr, batch: Evaluator) -> Array:
    if not len(batch):
        return np.empty(0, bool)
    sides = [side.levels[side.codes] if isinstance(side, Labels) else side for side in values]
    for own, operand in enumerate(node.operands[:2]):
        other = sides[1 - own]
        if isinstance(other, str) and kind_of(np.asarray(sides[own])) == "date":
            sides[1 - own] = batch.instant(other, operand)
        elif np.ndim(other) == 0 and np.asarray(other).dtype.kind == "f":
            sides[1 - own] = batch.rounded_like(operand, np.atleast_1d(other))[0]
    sides = [np.asarray(side) for side in sides]
    sides = [batch.scope.days(side) if side.dtype.kind == "m" else side for side in sides]
    kinds = [kind_of(side) for side in sides]
    if kinds[0] != kinds[1] or (kinds[0] == "text" and symbol not in ("==", "!=")):
        advice = " Make the column an ordered categorical." * (kinds[0] == kinds[1])
        raise SpvmpError(f"{node.text} cannot compare {kinds[0]} with {kinds[1]} values by {symbol}.{advice}")
    return COMPARISONS[symbol](*(side.astype(object) if kinds[0] == "text" else side for side in sides))
