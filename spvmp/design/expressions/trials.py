"""The trials of a binomial response without its successes, which cancel in cbind(won, n - won)."""

import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import product
from typing import TypeAlias

import numpy as np

from spvmp.arrays import Array
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.functions import own_name
from spvmp.formula import Expr

# The coefficient of each product of expressions.
Polynomial: TypeAlias = dict[tuple[Expr, ...], Fraction]

_MOST_TERMS = 100


def total(nodes: Iterable[Expr]) -> Polynomial:
    """The sum of these counts, multiplied out, without the terms that cancel."""
    return _collected(term for node in nodes for term in _expand(node).items())


def evaluate(polynomial: Polynomial, batch: Batch) -> Array:
    counts = np.zeros(len(batch))
    for nodes, size in polynomial.items():
        counts += float(size) * math.prod(map(batch.numbers, nodes))
    return counts


def _collected(terms: Iterable[tuple[tuple[Expr, ...], Fraction]]) -> Polynomial:
    sums: Polynomial = {}
    for nodes, size in terms:
        key = tuple(sorted(nodes, key=lambda node: node.text))
        sums[key] = sums.get(key, Fraction(0)) + size
    return {nodes: size for nodes, size in sums.items() if size}


def _expand(node: Expr) -> Polynomial:
    node = node.bare
    # Rounding only makes whole counts of a share of the trials.
    if node.kind == "call" and own_name(node.value) in ("I", "round", "np.rint"):
        return _expand(node.operands[0])
    if node.kind == "literal" and type(node.value) in (int, float) and math.isfinite(node.value):
        return {(): Fraction(str(node.value))}
    if node.kind == "sum":
        return total(node.operands)
    if node.kind == "unary" and node.value in "+-":
        sign = -1 if node.value == "-" else 1
        return {nodes: sign * size for nodes, size in _expand(node.operands[0]).items()}
    if node.applies("*", "/"):
        left, right = map(_expand, node.operands)
        if node.applies("*") and len(left) * len(right) <= _MOST_TERMS:
            return _collected((a + b, left[a] * right[b]) for a, b in product(left, right))
        if node.applies("/") and list(right) == [()] and right[()]:
            return {nodes: size / right[()] for nodes, size in left.items()}
    return {(node,): Fraction(1)}
