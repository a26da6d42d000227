"""Grouping factors: their groups, and the columns that each group's effects multiply."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.design import rank
from spvmp.design.data.formatting import listing
from spvmp.design.data.summaries import Tally, Triangle
from spvmp.design.data.text import look_alikes
from spvmp.design.data.values import cross, locate, storable
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner, together
from spvmp.design.records import EffectBlock, GroupingFactor
from spvmp.design.terms.coding import Column, LevelSummary, learn_columns
from spvmp.design.terms.smooths import SmoothBasis, learn_smooth, written_out
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, GroupTerm, SmoothTerm
from spvmp.linalg.kernels.threads import over_spans, spans
from spvmp.linalg.sparse.sparse_rows import GroupRows

MAX_CORRELATED = 30
MAX_EFFECTS = 100
_CURVE_K = 10
_TASK_ROWS = 40_000


@dataclass(frozen=True)
class Slopes:
    """Intercepts and slopes, whitened."""

    columns: tuple[Column, ...]
    whitener: Array

    @property
    def nodes(self) -> list[Expr]:
        return [node for column in self.columns for node in column.nodes]

    def inputs(self, batch: Batch) -> list[Array]:
        return [column.values(batch) for column in self.columns]

    def values(self, *columns: Array) -> Array:
        return np.stack(columns).T @ self.whitener


@dataclass(frozen=True)
class Wiggles:
    """The penalised columns of a curve for each group."""

    smooth: SmoothBasis
    coefficients: Array

    @property
    def nodes(self) -> list[Expr]:
        return self.smooth.arguments

    def inputs(self, batch: Batch) -> list[Array]:
        return self.smooth.inputs(batch)

    def values(self, *inputs: Array) -> Array:
        return written_out(*self.smooth.rows(*inputs), self.coefficients)


@dataclass(frozen=True)
class GroupBasis:
    """How to make one factor's rows: `parts` match its blocks of effects."""

    grouping: tuple[Expr, ...]
    parts: tuple[Slopes | Wiggles, ...]

    @property
    def nodes(self) -> list[Expr]:
        return [node for part in self.parts for node in part.nodes]

    def groups(self, factor: GroupingFactor, batch: Batch) -> tuple[Array, tuple[Array, ...]]:
        """Each row's code, and the keys of the unseen groups, whose codes are -2, -3, ..."""
        return batch.remember(("groups", self.grouping, factor.n_groups), lambda: self._find(factor, batch))

    def _find(self, factor: GroupingFactor, batch: Batch) -> tuple[Array, tuple[Array, ...]]:
        codes, keys = cross([batch.labels(node) for node in self.grouping])
        places = locate(keys, factor.keys, f"The grouping factor {factor.name}")
        unseen = places < 0
        places[unseen] = -2 - np.arange(unseen.sum())
        return places.astype(np.int32)[codes], tuple(key[unseen] for key in keys)

    def rows(self, factor: GroupingFactor, batch: Batch) -> GroupRows:
        values = np.empty((len(batch), factor.width))
        inputs = [part.inputs(batch) for part in self.parts]

        def fill(span: slice) -> None:
            for part, block, arrays in zip(self.parts, factor.blocks, inputs, strict=True):
                values[span, block.columns] = part.values(*(array[span] for array in arrays))

        over_spans(fill, values, _TASK_ROWS)
        return GroupRows(self.groups(factor, batch)[0], values)

    def near_misses(self, factor: GroupingFactor, batch: Batch) -> list[str]:
        """A warning about unseen groups that are spelt almost like fitted ones."""
        warnings = []
        for node, fitted, unseen in zip(
            self.grouping, factor.keys, self.groups(factor, batch)[1], strict=True
        ):
            if len(unseen) and unseen.dtype == object:
                fresh = np.setdiff1d(storable(unseen), fitted)
                warnings += look_alikes(np.concatenate([fitted, fresh]), node.text, first_new=len(fitted))
            elif len(close := _rounded_twins(unseen, fitted)):
                warnings.append(
                    f"{node.text} has new groups that differ from fitted ones only by rounding: "
                    f"{listing(close)}. Give the column the type it was fitted with."
                )
        return warnings

    def extended(self, factor: GroupingFactor, batch: Batch) -> GroupingFactor:
        """The factor with this batch's unseen groups after its own."""
        pairs = zip(factor.keys, self.groups(factor, batch)[1], strict=True)
        return replace(
            factor,
            keys=tuple(np.concatenate([old, storable(new)]) if len(new) else old for old, new in pairs),
        )


def _rounded_twins(unseen: Array, fitted: Array) -> Array:
    if unseen.dtype.kind != "f":
        return unseen[:0]
    with np.errstate(over="ignore"):
        return unseen[
            np.isin(unseen.astype(np.float32), fitted.astype(np.float32)) & ~np.isin(unseen, fitted)
        ]


def without_groups(factor: GroupingFactor, count: int) -> GroupRows:
    return GroupRows(np.full(count, -1, np.int32), np.zeros((count, factor.width)))


def learn_factors(
    terms: Sequence[GroupTerm], known: Container[str], scope: Scope, notes: list[str], warnings: list[str]
) -> Learner[list[tuple[GroupBasis, GroupingFactor]]]:
    """One factor for each distinct grouping, holding all of its terms."""
    shared: dict[frozenset[Expr], list[GroupTerm]] = {}
    for term in terms:
        shared.setdefault(frozenset(term.grouping), []).append(term)
    return (
        yield from together(_learn_factor(each, known, scope, notes, warnings) for each in shared.values())
    )


def _learn_factor(
    terms: list[GroupTerm], known: Container[str], scope: Scope, notes: list[str], warnings: list[str]
) -> Learner[tuple[GroupBasis, GroupingFactor]]:
    grouping = terms[0].grouping
    name = ":".join(node.label for node in grouping)
    found = yield lambda batch: LevelSummary.of(grouping, batch)
    tally = found.tally
    if len(tally.weights) < 2:
        raise SpvmpError(f"The grouping factor {name} has only one group in the rows used. Remove its term.")
    for node, key in zip(grouping, tally.keys, strict=True):
        warnings += look_alikes(key, node.text, tally.weights)
    learned = yield from together(
        [
            *(_learn_slopes(term, tally, warnings) for term in terms),
            *(_learn_wiggles(curve, scope, notes, warnings) for term in terms for curve in term.curves),
        ]
    )
    pairs = [pair for each in learned for pair in each]
    blocks = _side_by_side([block for _, block in pairs], name)
    basis = GroupBasis(grouping, tuple(part for part, _ in pairs))
    columns, variables = columns_under(grouping, known), columns_under(basis.nodes, known)
    return basis, GroupingFactor(
        name, columns, variables, tuple(map(storable, tally.keys)), blocks, found.zones
    )


def _side_by_side(blocks: list[EffectBlock], factor: str) -> tuple[EffectBlock, ...]:
    names: list[str] = []
    placed = []
    for block in blocks:
        if repeated := [name for name in block.names if name in names]:
            raise SpvmpError(
                f"The groups of {factor} are given the effect {repeated[0]} twice. A term has an intercept "
                f"unless it says 0 +: write (1 + x | {factor}), or (1 | {factor}) + (0 + x | {factor})."
            )
        placed.append(replace(block, columns=slice(len(names), len(names) + len(block.names))))
        names += block.names
    if len(names) > MAX_EFFECTS:
        raise SpvmpError(f"Each group of {factor} has {len(names)} effects; the limit is {MAX_EFFECTS}.")
    return tuple(placed)


def _learn_slopes(
    term: GroupTerm, groups: Tally, warnings: list[str]
) -> Learner[list[tuple[Slopes, EffectBlock]]]:
    _refuse_continuous(term, groups, 1)
    columns = yield from learn_columns(term.effects, warnings)
    if any(column.factors for column in columns):
        _refuse_continuous(term, groups, len(columns))
    if len(columns) > (limit := MAX_CORRELATED if term.correlated else MAX_EFFECTS):
        raise SpvmpError(
            f"({term.node.text}) gives each group {len(columns)} effects; the limit is {limit}. "
            "For a factor f, (1 | g/f) gives each of its levels an effect with one variance."
        )
    if not columns:
        return []
    sets = [columns] if term.correlated else [[column] for column in columns]
    return (yield from together(_whiten(each, term) for each in sets))


def _whiten(columns: list[Column], term: GroupTerm) -> Learner[tuple[Slopes, EffectBlock]]:
    names = tuple(column.name for column in columns)
    whitener, scales = np.eye(1), np.ones(1)
    if varying := [column for column in columns if column.numerics or column.factors]:
        triangle = yield lambda batch: Triangle.of(
            [np.broadcast_to(1.0, len(batch)), *(column.values(batch) for column in varying)], batch.mass
        )
        # An intercept comes first, and is the triangle's own constant column.
        root = triangle.root[:, -len(columns) :] / triangle.root[0, 0]
        sizes, spreads = np.linalg.norm(root, axis=0), np.linalg.norm(root[1:], axis=0)
        if not (kept := rank.independent(root, sizes)).all():
            raise SpvmpError(
                f"In ({term.node.text}), {listing(np.array(names)[~kept])} is constant or collinear with the "
                "other effects, so its variance cannot be estimated. Remove it."
            )
        whitener, scales = rank.whiten(root)[1], np.where(spreads > rank.TOLERANCE * sizes, spreads, sizes)
    return Slopes(tuple(columns), whitener), EffectBlock(names, slice(0), whitener, scales, spline=False)


def _learn_wiggles(
    curve: SmoothTerm, scope: Scope, notes: list[str], warnings: list[str]
) -> Learner[list[tuple[Wiggles, EffectBlock]]]:
    smooth = yield from learn_smooth(curve, scope, notes, warnings, default_k=_CURVE_K)
    unscaled = Wiggles(smooth, smooth.margins[0].parts().penalised[""].functions)

    def sums(batch: Batch) -> Array:
        inputs, mass = unscaled.inputs(batch), np.ones(len(batch)) if batch.mass is None else batch.mass
        squares = (
            mass[span] @ np.square(unscaled.values(*(array[span] for array in inputs)))
            for span in spans(len(batch), _TASK_ROWS)
        )
        return np.array([np.sum(list(squares)), mass.sum()])

    total, weight = yield sums
    count = unscaled.coefficients.shape[1]
    names = tuple(f"{curve.name}[{place + 1}]" for place in range(count))
    block = EffectBlock(names, slice(0), np.eye(count), np.ones(count), spline=True)
    return [(Wiggles(smooth, unscaled.coefficients / np.sqrt(total / weight)), block)]


def _refuse_continuous(term: GroupTerm, groups: Tally, n_effects: int) -> None:
    """Refuse a measurement after the bar: a bare numeric column that leaves too few rows to a group."""
    node, levels = term.grouping[0], groups.levels
    if len(term.grouping) > 1 or node.kind != "name" or groups.orders[0] is not None:
        return
    count, rows = len(levels), max(groups.weights.sum(), len(levels))
    fractional = levels.dtype.kind == "f" and (levels != np.floor(levels)).any()
    crowded = count * n_effects > rows and n_effects > _CURVE_K and levels.dtype.kind in "if"
    if crowded or (fractional and count * max(n_effects, 2) > rows):
        before = ":".join(each.text for each in term.effects[-1]) if term.effects else ""
        swap = f"Did you mean ({node.text} | {before})?" if before else f"For a curve, write s({node.text})."
        raise SpvmpError(
            f"In ({term.node.text}), {node.text} looks continuous, with {count:,} values such as "
            f"{listing(levels[:3])}, but the groups go after the bar. {swap} "
            f"If they are the groups, write C({node.text})."
        )
