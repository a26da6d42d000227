"""A smooth term: the tensor product of its margins, repeated for each level of `by` or multiplied by it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import rows_where
from spvmp.design.data.summaries import Moments
from spvmp.design.expressions.batches import Batch, Scope
from spvmp.design.expressions.names import plain_column
from spvmp.design.passes import Learner, together
from spvmp.design.terms.coding import Coding, check_size, learn_coding
from spvmp.design.terms.margins import MarginBasis, Parts, Spline, learn_margin
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, SmoothTerm

# The default k of each margin, by the number of margins.
_SPLINE_K = {1: 20, 2: 8, 3: 5}
_PLATE_K = {1: 50, 2: 20}
# Wiggles that keep less than this share of their mean square once lines are removed are rounding error.
_LEAST_WIGGLE = 1e-14
_RANGE_SLACK = 1e-9


@dataclass(frozen=True)
class SmoothBasis:
    """`split` is a factor `by`. `multiplier` is a numeric one, whose root mean square is `unit`."""

    name: str
    margins: tuple[MarginBasis, ...]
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
        return [by, *(batch.numbers(node) for node in self.arguments)]

    def rows(self, by: Array, *arguments: Array) -> tuple[Array, Array]:
        remaining = iter(arguments)
        first, *others = (
            each.rows(*itertools.islice(remaining, len(each.arguments))) for each in self.margins
        )
        columns, values = first
        for margin, (inner_columns, inner_values) in zip(self.margins[1:], others, strict=True):
            shape = len(by), values.shape[1] * margin.width
            columns = (columns[:, :, None] * margin.size + inner_columns[:, None, :]).reshape(shape)
            values = (values[:, :, None] * inner_values[:, None, :]).reshape(shape)
        if self.split:
            return columns + self.curve_size * by[:, None], values
        return columns, values * (by / self.unit)[:, None] if self.multiplier else values

    def extrapolation(self, batch: Batch) -> list[str]:
        """A warning if any row lies beyond the range that the basis was made for."""
        outside = np.zeros(len(batch), bool)
        for margin in self.margins:
            for node, (low, high) in zip(margin.arguments, margin.bounds, strict=True):
                x, slack = batch.numbers(node), _RANGE_SLACK * (high - low)
                outside |= (x < low - slack) | (x > high + slack)
        if not outside.any():
            return []
        onward = "as a straight line" if isinstance(self.margins[0], Spline) else "towards a plane"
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
    wiggles: dict[str, Array]


def learn_smooth(
    term: SmoothTerm, scope: Scope, notes: list[str], warnings: list[str], default_k: int | None = None
) -> Learner[SmoothBasis]:
    sizes = [
        margin.k or default_k or (_PLATE_K if len(margin.arguments) > 1 else _SPLINE_K)[len(term.margins)]
        for margin in term.margins
    ]
    learners = [
        learn_margin(margin, k, term.name, scope, notes, warnings)
        for margin, k in zip(term.margins, sizes, strict=True)
    ]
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
        for suffix, block in wiggles.items():
            residuals = _residuals(block, unpenalised, own)
            mean_square = np.sum(residuals * (own @ residuals))
            if mean_square <= _LEAST_WIGGLE * np.sum(np.abs(residuals) * (np.abs(own) @ np.abs(residuals))):
                raise SpvmpError(
                    f"{name} has no room to bend: its rows sit at only one or two places. Fit a line, "
                    "merge the level with another, or if a few values are far out, transform the variable."
                )
            scaled[suffix] = residuals / np.sqrt(mean_square)
        yield Curve(name, code, columns, unpenalised if basis.multiplier else centred, scaled)


def _residuals(functions: Array, others: Array, gram: Array) -> Array:
    """The functions less their least-squares fit by `others` over the training rows."""
    weighted = others.T @ gram
    return functions - others @ np.linalg.lstsq(weighted @ others, weighted @ functions, rcond=1e-12)[0]


def analysis_of_variance(basis: SmoothBasis) -> tuple[Array, Array, dict[str, Array]]:
    """Multiply out each margin's constant + lines + wiggles. A product with any wiggles is penalised."""
    if len(basis.margins) == 1:
        constant, lines, wiggles = basis.margins[0].parts()
        return constant, lines, {"": wiggles}
    parts = [_separated(margin) for margin in basis.margins]
    names = [", ".join(node.label for node in margin.arguments) for margin in basis.margins]
    straight, penalised = [np.empty((basis.curve_size, 0))], {}
    for choice in itertools.product(range(basis.interaction_only, 3), repeat=len(parts)):
        block = reduce(np.kron, (each[which] for each, which in zip(parts, choice, strict=True)))
        words = [(name, f"s({name})")[which - 1] for name, which in zip(names, choice, strict=True) if which]
        if 2 in choice and block.size:
            penalised[f"[{':'.join(words)}]"] = block
        elif words:
            straight.append(block)
    return reduce(np.kron, (each.constant for each in parts)), np.hstack(straight), penalised


def _separated(margin: MarginBasis) -> Parts:
    """A margin's parts, made orthogonal over points spread like its knots, so that each means one thing."""
    if isinstance(margin, Spline):
        steps = np.linspace(0, len(margin.breaks) - 1, 16 * len(margin.breaks), endpoint=False)
        points = np.interp(steps + steps[1] / 2, np.arange(len(margin.breaks)), margin.breaks)[None]
    else:
        points = (margin.bounds[:, 0] + margin.knots * np.ptp(margin.bounds, axis=1).max()).T
    values = written_out(*margin.rows(*points), np.eye(margin.size))
    gram = values.T @ values / len(values)
    constant, lines, wiggles = margin.parts()
    lines = _residuals(lines, constant, gram)
    lines = lines / np.sqrt(np.sum(lines * (gram @ lines)) or 1)
    return Parts(constant, lines, _residuals(wiggles, np.hstack([constant, lines]), gram))


def written_out(columns: Array, values: Array, coefficients: Array) -> Array:
    """Sparse rows times a matrix of coefficients."""
    return np.einsum("ij,ijk->ik", values, coefficients[columns])
