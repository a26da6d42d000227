"""Expand products of variables into named columns, coded as formulaic and patsy code them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.summaries import Tally
from spvmp.design.data.text import look_alikes, refuse_disguised
from spvmp.design.data.values import Labels, cross, local, locate, storable
from spvmp.design.expressions import calls
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.names import data_arguments, evaluated
from spvmp.design.passes import Learner, together
from spvmp.design.terms.contrasts import contrast
from spvmp.errors import SpvmpError
from spvmp.formula import Expr
from spvmp.formula.terms import Product

MAX_LEVELS = 1000
MAX_COEFFICIENTS = 2000

# A term's part of the model: the factors in it, each marked true if its coding leaves out one level.
_Scoped = dict[Expr, bool]


@dataclass(frozen=True)
class Coding:
    """A fixed factor and its levels. Dates are held in UTC, and shown in their `zone`."""

    node: Expr
    levels: Array
    zone: str | None = None

    @property
    def names(self) -> list[Any]:
        """The levels as the data held them."""
        return local(self.levels, self.zone).tolist()

    def codes(self, batch: Batch) -> Array:
        """Each row's level. One that was not fitted is refused."""
        return batch.remember(("codes", self.node), lambda: self._locate(batch))

    def _locate(self, batch: Batch) -> Array:
        codes, (present,) = cross([batch.labels(self.node)])
        places = locate([present], [self.levels], self.node.text)
        if (places < 0).any():
            unseen = local(present[places < 0], self.zone)
            raise SpvmpError(
                f"{self.node.text} has levels that were not fitted: {listing(unseen)}. "
                f"Nothing is known of their effect. The fitted levels are {listing(self.names, 10)}."
            )
        return places[codes]


@dataclass(frozen=True)
class Numeric:
    """A numeric expression, or one `part` of an expression that makes several columns."""

    node: Expr
    part: int | None

    def values(self, batch: Batch) -> Array:
        return batch.numbers(self.node) if self.part is None else batch.matrix(self.node)[:, self.part]


@dataclass(frozen=True)
class Column:
    """The product of `numerics`, and of each factor's `scores` for the row's level."""

    name: str
    numerics: tuple[Numeric, ...]
    factors: tuple[Coding, ...]
    scores: tuple[Array, ...]

    @property
    def nodes(self) -> list[Expr]:
        return [each.node for each in self.numerics] + [each.node for each in self.factors]

    def values(self, batch: Batch) -> Array:
        values = product(self.numerics, batch)
        for factor, scores in zip(self.factors, self.scores, strict=True):
            values = values * scores[factor.codes(batch)]
        return values


def product(numerics: Sequence[Numeric], batch: Batch) -> Array:
    if not numerics:
        return np.broadcast_to(1.0, len(batch))
    with np.errstate(over="ignore"):
        values = math.prod((each.values(batch) for each in numerics[1:]), start=numerics[0].values(batch))
    if len(numerics) > 1 and not (np.abs(values) < calls.LARGEST).all():
        raise SpvmpError(
            f"The product {':'.join(each.node.text for each in numerics)} overflows. Rescale it."
        )
    return values


@dataclass(frozen=True)
class _Width:
    """How many columns a numeric expression makes, or None if it is a plain one."""

    count: int | None

    def merge(self, other: "_Width") -> "_Width":
        return self


@dataclass(frozen=True)
class LevelSummary:
    """The combinations of some factors' levels that occur, and each factor's time zone."""

    tally: Tally
    zones: tuple[str | None, ...]

    @staticmethod
    def of(nodes: Sequence[Expr], batch: Batch) -> "LevelSummary":
        parts = [batch.labels(node) for node in nodes]
        pairs = zip(nodes, parts, strict=True)
        zones = tuple(batch.zone(node) if part.levels.dtype.kind == "M" else None for node, part in pairs)
        return LevelSummary(Tally.of(parts, batch.mass), zones)

    def merge(self, other: "LevelSummary") -> "LevelSummary":
        return LevelSummary(self.tally.merge(other.tally), self.zones)

    def coding(self, node: Expr) -> Coding:
        return Coding(node, storable(self.tally.levels), self.zones[0])


def check_compared_text(node: Expr, warnings: list[str]) -> Learner[None]:
    """In f == "yes", a row of "yes." silently counts as no."""
    columns = [
        column
        for each in evaluated([node])
        if each.applies("==", "!=", "%in%") or each.calls("np.isin")
        if any(part.kind == "literal" and isinstance(part.value, str) for part in each.walk())
        for column in data_arguments(each)
        if column.kind == "name"
    ]
    for column in dict.fromkeys(columns):
        tally = yield partial(_tally, column)
        warnings += look_alikes(tally.levels, column.text, tally.weights)


def _tally(node: Expr, batch: Batch) -> Tally:
    return Tally.of([batch.labels(node)], batch.mass)


def learn_coding(node: Expr, warnings: list[str]) -> Learner[Coding | list[Numeric]]:
    """A factor's levels, or a numeric expression's columns."""

    def describe(batch: Batch) -> LevelSummary | _Width:
        value = batch.value(node)
        if isinstance(value, Labels) or value.dtype == bool:
            return LevelSummary.of([node], batch)
        return _Width(value.shape[1] if value.ndim > 1 else None)

    described = yield describe
    yield from check_compared_text(node, warnings)
    if isinstance(described, _Width):
        parts = [None] if described.count is None else range(described.count)
        return [Numeric(node, part) for part in parts]
    found, coding = described.tally, described.coding(node)
    if node.kind == "name" and found.orders[0] is None:
        refuse_disguised(found.levels, node.text)
    if len(found.levels) > MAX_LEVELS:
        raise SpvmpError(
            f"{node.text} has {len(found.levels):,} levels; the limit for a fixed factor is {MAX_LEVELS:,}. "
            f"Make it a grouping factor: (1 | {node.text})."
        )
    if len(found.levels) < 2:
        raise SpvmpError(
            f"{node.text} has only one level in the rows used, {listing(coding.names)}. Remove it."
        )
    warnings += look_alikes(found.levels, node.text, found.weights)
    return coding


def learn_columns(products: Sequence[Product], warnings: list[str]) -> Learner[list[Column]]:
    nodes = list(dict.fromkeys(node for each in products for node in each))
    learned = dict(
        zip(nodes, (yield from together(learn_coding(node, warnings) for node in nodes)), strict=True)
    )
    columns: list[Column] = []
    spanned: set[tuple[frozenset[Expr], frozenset[Expr]]] = set()
    for term in products:
        factors = [node for node in term if isinstance(learned[node], Coding)]
        numerics = frozenset(term) - set(factors)
        subsets = [
            tuple(itertools.compress(factors, chosen))
            for chosen in itertools.product([True, False], repeat=len(factors))
        ]
        fresh = [subset for subset in subsets if (numerics, frozenset(subset)) not in spanned]
        spanned.update((numerics, frozenset(subset)) for subset in fresh)
        for scoped in _simplify([dict.fromkeys(subset, True) for subset in fresh]):
            choices = [
                _choices(learned[node], scoped.get(node))
                for node in term
                if node in numerics or node in scoped
            ]
            check_size(len(columns) + math.prod(map(len, choices)), ":".join(node.text for node in term))
            # The first variable of a product changes fastest.
            columns += [_multiply(parts[::-1]) for parts in itertools.product(*choices[::-1])]
    return columns


def check_size(count: int, term: str) -> None:
    if count > MAX_COEFFICIENTS:
        raise SpvmpError(
            f"With {term} the model has at least {count:,} coefficients outside its group terms; the limit "
            f"is {MAX_COEFFICIENTS:,}. Lower k, or give factors with many levels to (1 | g) or (s(x) | g)."
        )


def _simplify(parts: list[_Scoped]) -> list[_Scoped]:
    """Merge a part that has a reduced factor with the same part without it, giving it all its levels."""
    kept: list[_Scoped] = []
    for part in sorted(parts, key=len):
        for other in kept:
            extra = [node for node in part if node not in other]
            if len(extra) == 1 and part[extra[0]] and other | {extra[0]: True} == part:
                kept = _simplify([*(each for each in kept if each is not other), part | {extra[0]: False}])
                break
        else:
            kept.append(part)
    return kept


def _choices(variable: Coding | list[Numeric], reduced: bool | None) -> list[Column]:
    """One variable's own columns."""
    if isinstance(variable, list):
        return [Column(each.node.label + _suffix(each), (each,), (), ()) for each in variable]
    node = variable.node
    suffixes, matrix = contrast(node, variable.names, bool(reduced))
    pairs = zip(suffixes, matrix.T, strict=True)
    return [Column(node.label + suffix, (), (variable,), (scores,)) for suffix, scores in pairs]


def _suffix(numeric: Numeric) -> str:
    # formulaic numbers orthogonal polynomials from 1, and raw ones from 0.
    return "" if numeric.part is None else f"[{numeric.part + calls.is_learned(numeric.node)}]"


def _multiply(parts: Sequence[Column]) -> Column:
    numerics = sorted((each for part in parts for each in part.numerics), key=lambda each: each.node.text)
    factors = sorted((part for part in parts if part.factors), key=lambda part: part.factors[0].node.text)
    return Column(
        ":".join(part.name for part in parts) or "Intercept",
        tuple(numerics),
        tuple(part.factors[0] for part in factors),
        tuple(part.scores[0] for part in factors),
    )
