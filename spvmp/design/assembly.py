"""Learn one linear predictor: its basis from the terms, then its coefficients from the basis."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.design.coefficients import placed, whiten_unpenalised
from spvmp.design.data.formatting import listing
from spvmp.design.expressions.names import columns_under, plain_column
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner, together
from spvmp.design.predictors import PredictorBasis, SharedBasis, basis_products
from spvmp.design.records import Penalty, PredictorDesign, Smooth
from spvmp.design.terms.coding import Column, check_size, learn_columns
from spvmp.design.terms.fixed import Block, check_basis, learn_fixed
from spvmp.design.terms.groups import learn_factors
from spvmp.design.terms.smooths import Curve, SmoothBasis, curves, learn_smooth
from spvmp.errors import SpvmpError
from spvmp.formula import Formula


def learn_predictor(
    name: str, formula: Formula, known: Container[str], scope: Scope, notes: list[str], warnings: list[str]
) -> Learner[tuple[PredictorBasis, PredictorDesign]]:
    """`known` are the data's columns."""
    (columns, blocks, expansion), grouped, *smooths = yield from together(
        [
            _learn_effects(formula, warnings),
            learn_factors(formula.groups, known, scope, notes, warnings),
            *(learn_smooth(term, scope, notes, warnings) for term in formula.smooths),
        ]
    )
    shared = SharedBasis(blocks, tuple(smooths))
    check_size(len(columns) + sum(smooth.size for smooth in smooths), "its smooths")
    check_basis(shared.size)
    products = yield lambda batch: basis_products(name, shared, batch)
    gram = products / products[0, 0]
    found = _curves(shared, gram)
    unpenalised = whiten_unpenalised(shared, gram, expansion, [curve for _, curve in found])

    kept = unpenalised.kept[: len(columns)]
    names = np.array([column.name for column in columns], dtype=object)
    if not kept.all():
        warnings.append(
            f"Dropped {listing(names[~kept], 10)}: each is collinear with earlier columns, constant, or an "
            "empty cell of an interaction. The other coefficients take up their effects."
        )
    n_fixed = unpenalised.transform.shape[1]
    prefix = "" if name == "mean" else f"{name}: "
    records = _records(shared, found, unpenalised.kept[len(columns) :], n_fixed, prefix, known, notes)
    wiggles = [
        placed(each.functions, curve.columns, shared.size)
        for _, curve in found
        for each in curve.wiggles.values()
    ]
    transform = np.hstack([unpenalised.transform, *wiggles])
    padding = np.zeros(transform.shape[1] - n_fixed)
    if smooths:
        warnings += _missing_levels(formula, smooths, unpenalised.constant is not None)
    design = PredictorDesign(
        name=name,
        transform=transform,
        n_fixed=n_fixed,
        fixed_names=_distinct(names[kept]),
        fixed_map=np.hstack([unpenalised.to_columns[: kept.sum()], np.tile(padding, (kept.sum(), 1))]),
        standardised=unpenalised.standardised,
        constant=None if unpenalised.constant is None else np.append(unpenalised.constant, padding),
        fixed_variables=columns_under((node for product in formula.fixed for node in product), known),
        smooths=records,
        factors=tuple(factor for _, factor in grouped),
    )
    if not transform.size and not grouped:
        raise SpvmpError("Every column of the model is zero, so there is nothing to estimate.")
    groups = tuple(basis for basis, _ in grouped)
    return PredictorBasis(name, shared, groups, formula.offsets, unpenalised.alias, products), design


def _learn_effects(
    formula: Formula, warnings: list[str]
) -> Learner[tuple[list[Column], tuple[Block, ...], Array]]:
    columns = yield from learn_columns(formula.fixed, warnings)
    return columns, *(yield from learn_fixed(columns))


def _curves(shared: SharedBasis, gram: Array) -> list[tuple[int, Curve]]:
    """Every curve with the number of its term, its columns counted along the whole basis."""
    return [
        (term, curve)
        for term, (smooth, span) in enumerate(
            zip(shared.smooths, shared.spans[len(shared.blocks) :], strict=True)
        )
        for curve in curves(smooth, gram, span.start)
    ]


def _records(
    shared: SharedBasis,
    found: list[tuple[int, Curve]],
    kept_lines: Array,
    start: int,
    prefix: str,
    known: Container[str],
    notes: list[str],
) -> tuple[Smooth, ...]:
    records = []
    for term, curve in found:
        basis, name, penalties = shared.smooths[term], prefix + curve.name, []
        for suffix, (wiggles, precision) in curve.wiggles.items():
            penalties.append(Penalty(name + suffix, slice(start, start + wiggles.shape[1]), precision))
            start += wiggles.shape[1]
        kept, kept_lines = np.split(kept_lines, [curve.lines.shape[1]])
        if not kept.all():
            notes.append(f"{name} leaves out the part of its straight line that earlier terms already fit.")
        by = next(iter(columns_under([basis.by], known)), None) if basis.by else None
        variables = columns_under(basis.arguments, known)
        records.append(
            Smooth(name, variables, by, _level(basis, curve), int(kept.sum()), tuple(penalties), term)
        )
    _distinct([record.name for record in records])
    return tuple(records)


def _level(basis: SmoothBasis, curve: Curve) -> Any:
    if basis.split is None:
        return None
    level = basis.split.names[curve.level]
    return level if isinstance(level, int | float | str) else str(level)


def _distinct(names: Sequence[str] | Array) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if list(names).count(name) > 1)
        raise SpvmpError(f"Two terms would both be called {repeated}. Keep one of them, or rename a column.")
    return tuple(names)


def _missing_levels(formula: Formula, smooths: list[SmoothBasis], has_constant: bool) -> list[str]:
    """Curves are centred, so some other term must give them their heights."""
    nodes = [*(node for product in formula.fixed for node in product), *formula.groupings]
    present = {plain_column(node) for node in nodes}
    warnings = [
        f"The curves of {smooth.name} by {smooth.split.node.text} are each centred, so all levels are "
        f"forced to the same mean. Add {smooth.split.node.text} to the formula to let them differ."
        for smooth in smooths
        if smooth.split and plain_column(smooth.split.node) not in present
    ]
    if not has_constant and not any(smooth.multiplier for smooth in smooths):
        warnings.append(
            "Smooths are centred and the model has no intercept, so its level is forced. Drop the 0 +."
        )
    return warnings
