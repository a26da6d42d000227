"""Band a number into intervals, as R's cut() and pandas' cut() and qcut() do."""

from itertools import pairwise

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.values import Labels, Value
from spvmp.design.expressions.arguments import option, options
from spvmp.design.expressions.functions import own_name
from spvmp.design.expressions.scope import Evaluator
from spvmp.errors import SpvmpError
from spvmp.formula.constants import MAX_LISTED, constant
from spvmp.formula.syntax import Expr

_BREAKS = {"cut": "breaks", "pd.cut": "bins", "pd.qcut": "q"}


def breaks_of(node: Expr) -> Expr:
    name = _BREAKS[own_name(node.value)]
    if name not in options(node):
        raise SpvmpError(f"{node.text} needs its {name}: a list, or a number of intervals.")
    return options(node)[name].bare


def learns_breaks(node: Expr) -> bool:
    """Whether the breaks come from the training rows."""
    return own_name(node.value) == "pd.qcut" or breaks_of(node).kind == "literal"


def interval_count(node: Expr) -> int:
    count = constant(breaks_of(node))
    if type(count) not in (int, float) or not 2 <= count <= MAX_LISTED or count % 1:
        raise SpvmpError(f"In {node.text}, give a whole number of intervals, from 2 up, or list the breaks.")
    return int(count)


def even_breaks(node: Expr, low: float, high: float) -> Array:
    """Equal intervals, whose open ends move out by a thousandth of the range. R moves both."""
    if low == high:
        raise SpvmpError(f"{node.text} cannot band a constant. Remove the term.")
    breaks, margin = np.linspace(low, high, interval_count(node) + 1), (high - low) * 0.001
    right, both = bool(option(node, "right", True)), node.value == "cut"
    breaks[0] -= margin * (both or right)
    breaks[-1] += margin * (both or not right)
    return breaks


def cut(node: Expr, batch: Evaluator) -> Value:
    name, right, labels = own_name(node.value), option(node, "right", True), option(node, "labels", None)
    closed = name == "pd.qcut" or bool(option(node, "include.lowest", False))
    breaks, x = _breaks(node, batch), batch.numbers(node.operands[0])
    edges = np.array(breaks, float)
    if not learns_breaks(node):
        edges = batch.rounded_like(node.operands[0], edges)
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    at_open_end = x == edges[0 if right else -1]
    if closed:
        codes[at_open_end] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes >= len(edges) - 1)).any():
        keyword = "include.lowest=TRUE" if name == "cut" else "include_lowest=True"
        advice = f", or add {keyword}" if at_open_end[outside].all() else ", to -Inf and Inf if need be"
        raise SpvmpError(
            f"{node.text} has no interval for the values {listing(x[outside])}. Widen the breaks{advice}."
        )
    if labels is False:
        return codes + (name == "cut")
    if labels is None:
        labels = (_r_names if name == "cut" else _pandas_names)(node, breaks, right, closed)
    elif not isinstance(labels, tuple) or len(labels) != len(edges) - 1:
        raise SpvmpError(f"In {node.text}, list one label for each of the {len(edges) - 1} intervals.")
    places, levels = pd.factorize(np.array([str(label) for label in labels], dtype=object))
    return Labels(places[codes], levels, stated=True)


def _breaks(node: Expr, batch: Evaluator) -> tuple[float, ...]:
    states = batch.scope.states
    breaks = constant(node if learns_breaks(node) else breaks_of(node), states)
    numeric = isinstance(breaks, tuple) and all(isinstance(each, int | float) for each in breaks)
    if numeric and option(node, "duplicates", "raise") == "drop":
        breaks = tuple(dict.fromkeys(breaks))
    if numeric and len(set(breaks)) < len(breaks):
        raise SpvmpError(f"{node.text} has repeated breaks: {listing(breaks, 10)}. Ask for fewer intervals.")
    if not numeric or len(breaks) < 3 or not all(low < high for low, high in pairwise(breaks)):
        raise SpvmpError(
            f"In {node.text}, list three or more breaks in increasing order, as in cut(x, c(0, 10, 20))."
        )
    return breaks


def _r_names(node: Expr, breaks: tuple[float, ...], right: bool, closed: bool) -> list[str]:
    """Breaks that were written out are shown in full, and others to as few digits as tell them apart."""
    given, ends = breaks_of(node), [str(each) for each in breaks]
    parts = (part for each in given.operands for part in each.walk())
    written = given.calls("c", "list") and not any(part.kind == "call" or part.applies(":") for part in parts)
    if not written or "dig.lab" in options(node):
        for digits in range(_digits(node, "dig.lab"), 18):
            ends = [f"{each:.{digits}g}" for each in breaks]
            if len(set(ends)) == len(ends):
                break
    ends = [end.replace("inf", "Inf") for end in ends]
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        place = 0 if right else -1
        names[place] = f"[{names[place][1:-1]}]"
    return names


def _pandas_names(node: Expr, breaks: tuple[float, ...], right: bool, closed: bool) -> list[str]:
    bands = pd.cut(np.empty(0), breaks, right, precision=_digits(node, "precision"), include_lowest=closed)
    return [str(each) for each in bands.categories]


def _digits(node: Expr, name: str) -> int:
    digits = option(node, name, 3)
    if type(digits) is not int or not 0 <= digits <= 17:
        raise SpvmpError(f"In {node.text}, {name} must be a whole number from 0 to 17.")
    return digits
