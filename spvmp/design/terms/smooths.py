"""A smooth term: the tensor product of its margins, repeated for each level of `by` or multiplied by it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.design.data.formatting import rows_where
from spvmp.design.data.summaries import Moments
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.names import plain_column
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner, together
from spvmp.design.terms.base import KINDS, Basis, Context, Parts, Penalised
from spvmp.design.terms.coding import Coding, check_size, learn_coding
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, SmoothTerm

# Wiggles that keep less than this share of their mean square once lines are removed are rounding error.
_LEAST_WIGGLE = 1e-14
_RANGE_SLACK = 1e-9
_NULL_SLACK = 1e-4


@dataclass(frozen=True)
class SmoothBasis:
    """`split` is a factor `by`. `multiplier` is a numeric one, whose root mean square is `unit`."""

    name: str
    margins: tuple[Basis, ...]
    interaction_only: bool
    split: Coding | None
    multiplier: Expr | None
    unit: float

    @property
    def arguments(self) -> list[Expr]:
        return [node for margin in self.margins for node in margin.arguments]

    @property
    def by(self) -> Expr | None:
        return self.split.node if self.split else self.multiplier

    @property
    def width(self) -> int:
        return math.prod(margin.width for margin in self.margins)

    @property
    def curve_size(self) -> int:
        return math.prod(margin.size for margin in self.margins)

    @property
    def size(self) -> int:
        return self.curve_size * (len(self.split.levels) if self.split else 1)

    def inputs(self, batch: Batch) -> list[Array]:
        """Each row's level or multiplier, then its arguments."""
        if self.split:
            by = self.split.codes(batch)
        else:
            by = batch.numbers(self.multiplier) if self.multiplier else np.broadcast_to(1.0, len(batch))
        return [by, *self.margin_inputs(batch)]

    def margin_inputs(self, batch: Batch) -> list[Array]:
        return [each for margin in self.margins for each in margin.inputs(batch)]

    def rows(self, by: Array, *arguments: Array) -> tuple[Array, Array]:
        remaining = iter(arguments)
        first, *others = (
            each.rows(*itertools.islice(remaining, len(each.arguments))) for each in self.margins
        )
        columns, values = first
        for margin, (inner_columns, inner_values) in zip(self.margins[1:], others, strict=True):
            shape = len(by), values.shape[1] * inner_values.shape[1]
            columns = (columns[:, :, None] * margin.size + inner_columns[:, None, :]).reshape(shape)
            values = (values[:, :, None] * inner_values[:, None, :]).reshape(shape)
        if self.split:
            return columns + self.curve_size * by[:, None], values
        return columns, values * (by / self.unit)[:, None] if self.multiplier else values

    def extrapolation(self, batch: Batch) -> list[str]:
        """A warning if any row lies beyond the range that the basis was made for."""
        outside = np.zeros(len(batch), bool)
        bounded = [margin for margin in self.margins if not margin.periodic]
        for margin in bounded:
            for x, (low, high) in zip(margin.inputs(batch), margin.extent, strict=True):
                slack = _RANGE_SLACK * (high - low)
                outside |= (x < low - slack) | (x > high + slack)
        if not outside.any():
            return []
        onward = " or ".join(dict.fromkeys(margin.onward for margin in bounded))
        return [
            f"{self.name} is outside the range it was fitted on in {rows_where(batch.frame.index, outside)}. "
            f"It is continued {onward} there, which the data cannot confirm."
        ]


class Curve(NamedTuple):
    """One of a term's curves, as coefficients of the basis's `columns`. `level` is its level's code.

    `lines` are unpenalised. Each of `wiggles`, named by a suffix, has a variance of its own.
    """

    name: str
    level: int
    columns: slice
    lines: Array
    wiggles: dict[str, Penalised]


def learn_smooth(
    term: SmoothTerm, scope: Scope, notes: list[str], warnings: list[str], default_k: int | None = None
) -> Learner[SmoothBasis]:
    context = Context(term.name, len(term.margins), default_k, scope, notes, warnings)
    learners = [KINDS[margin.kind].learn(margin, context) for margin in term.margins]
    by, *margins = yield from together([_learn_by(term, warnings), *learners])
    basis = SmoothBasis(term.name, tuple(margins), term.interaction_only, *by)
    check_size(basis.size, term.node.text)
    return basis


def _learn_by(term: SmoothTerm, warnings: list[str]) -> Learner[tuple[Coding | None, Expr | None, float]]:
    if (by := term.by) is None:
        return None, None, 1.0
    coding = yield from learn_coding(by, warnings)
    if isinstance(coding, Coding):
        if plain_column(by) is None:
            raise SpvmpError(
                f"In {term.node.text}, a factor for by must be a column. Add {by.text} to the data."
            )
        return coding, None, 1.0
    moments = yield lambda batch: Moments.of(batch.numbers(by), batch.mass)
    if moments.low == moments.high:
        raise SpvmpError(f"In {term.node.text}, {by.text} is constant in the rows used. Leave out by.")
    return None, by, math.hypot(moments.mean, math.sqrt(moments.variance))


def curves(basis: SmoothBasis, gram: Array, start: int) -> Iterator[Curve]:
    """Centre and scale each curve. The term's columns begin at `start` in the mean cross-products `gram`."""
    constant, lines, wiggles = analysis_of_variance(basis)
    for code, level in enumerate(basis.split.names if basis.split else [None]):
        columns = slice(start + code * basis.curve_size, start + (code + 1) * basis.curve_size)
        name = basis.name + (f":{basis.by.label}" if basis.by else "") + (f"[{level}]" if basis.split else "")
        own = gram[columns, columns] / (constant.T @ gram[columns, columns] @ constant)
        centred = _residuals(lines, constant, own)
        # A varying coefficient includes its constant. Any other curve leaves that to the intercept.
        unpenalised = np.hstack([constant, centred])
        scaled = {}
        for suffix, (block, precision) in wiggles.items():
            residuals = _residuals(block, unpenalised, own)
            whitened = _whitened(Penalised(residuals, precision))
            mean_square = np.sum(whitened * (own @ whitened))
            if mean_square <= _LEAST_WIGGLE * np.sum(np.abs(whitened) * (np.abs(own) @ np.abs(whitened))):
                raise SpvmpError(
                    f"{name} has no room to bend: its rows sit at only one or two places. Fit a line, "
                    "merge the level with another, or if a few values are far out, transform the variable."
                )
            scaled[suffix] = Penalised(residuals / np.sqrt(mean_square), precision)
        yield Curve(name, code, columns, unpenalised if basis.multiplier else centred, scaled)


def _residuals(functions: Array, others: Array, gram: Array) -> Array:
    """The functions less their least-squares fit by `others` over the training rows."""
    weighted = others.T @ gram
    return functions - others @ np.linalg.lstsq(weighted @ others, weighted @ functions, rcond=1e-12)[0]


def analysis_of_variance(basis: SmoothBasis) -> Parts:
    """Multiply out each margin's constant + lines + wiggles. A product with any wiggles is penalised."""
    if len(basis.margins) == 1:
        return _proper(basis.margins[0])
    separated = [_separated(margin) for margin in basis.margins]
    straight, penalised = [np.empty((basis.curve_size, 0))], {}
    for choice in itertools.product(*(each[basis.interaction_only :] for each in separated)):
        block = reduce(np.kron, (each.functions for each in choice))
        words = [each.word for each in choice if each.word]
        if block.size and any(each.penalised for each in choice):
            penalised[f"[{':'.join(words)}]"] = Penalised(block)
        elif words:
            straight.append(block)
    return Parts(reduce(np.kron, (each[0].functions for each in separated)), np.hstack(straight), penalised)


def _proper(margin: Basis) -> Parts:
    """A margin's parts, with enough coefficients held at zero to give each precision full rank.

    The curve's prior stays the same, since centring removes the functions that a precision leaves free.
    """
    constant, lines, penalised = margin.parts()
    straight, proper = np.hstack([constant, lines]), dict(penalised)
    for suffix, (functions, precision) in penalised.items():
        if precision is None:
            continue
        if precision.size != functions.shape[1]:
            raise SpvmpError(
                f"The kind {margin.kind} gives {functions.shape[1]} functions a precision of size "
                f"{precision.size}."
            )
        if precision.nullity:
            null = precision.null_space()
            stray = _residuals(functions @ null, straight, np.eye(margin.size))
            if np.linalg.norm(stray) > _NULL_SLACK * np.linalg.norm(functions):
                raise SpvmpError(
                    f"The precision of the kind {margin.kind} leaves a function unpenalised. Add it to its "
                    "lines."
                )
            kept = np.sort(linalg.qr(null.T, mode="r", pivoting=True)[1][precision.nullity :])
            proper[suffix] = Penalised(functions[:, kept], precision.only(kept))
    return Parts(constant, lines, proper)


def _whitened(block: Penalised) -> Array:
    """Functions that have the same prior when their coefficients are independent."""
    if block.precision is None:
        return block.functions
    root = np.linalg.cholesky(block.precision.matrix.toarray())
    return linalg.solve_triangular(root, block.functions.T, lower=True).T


class _Factor(NamedTuple):
    """One part of a margin, with the word that names it in a product."""

    word: str
    functions: Array
    penalised: bool = False


def _separated(margin: Basis) -> list[_Factor]:
    """A margin's parts, made orthogonal over points spread like its knots, so that each means one thing."""
    values = written_out(*margin.rows(*margin.typical_inputs()), np.eye(margin.size))
    gram = values.T @ values / len(values)
    constant, lines, penalised = _proper(margin)
    lines = _residuals(lines, constant, gram)
    lines = lines / np.sqrt(np.sum(lines * (gram @ lines)) or 1)
    name, straight = ", ".join(node.label for node in margin.arguments), np.hstack([constant, lines])
    return [
        _Factor("", constant),
        _Factor(name, lines),
        *(
            _Factor(f"s({name}){suffix}", _residuals(_whitened(block), straight, gram), penalised=True)
            for suffix, block in penalised.items()
        ),
    ]


def written_out(columns: Array, values: Array, coefficients: Array) -> Array:
    """Sparse rows times a matrix of coefficients."""
    return np.einsum("ij,ijk->ik", values, coefficients[columns])
