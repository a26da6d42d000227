"""The strata of a Cox model, and the coefficients of their baseline hazards.

`strata(f)` enters the predictor as a factor. Its effects and the intercept are the levels of the baselines,
and are not reported. The rest of each baseline follows as columns that no row touches.
"""

from dataclasses import asdict, fields, replace

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.passes import Learner
from spvmp.design.predictors import PredictorBasis, SharedBasis
from spvmp.design.records import PredictorDesign
from spvmp.design.responses.base import Response
from spvmp.design.terms.coding import Coding
from spvmp.design.terms.contrasts import contrast
from spvmp.errors import SpvmpError, warn
from spvmp.families.survival import Cox
from spvmp.families.survival.baseline import Baseline
from spvmp.linalg.sparse.sparse_rows import SparseRows

MAX_STRATA = 100
# With fewer events than this for each stratum, estimating its baseline inflates the hazard ratios.
_FEWEST_EVENTS = 5


def find(shared: SharedBasis) -> list[Coding]:
    found = {
        each.node: each for block in shared.blocks for each in block.factors if each.node.calls("strata")
    }
    return list(found.values())


def codes(response: Response, rows: SparseRows) -> Array:
    """Each row's stratum, which is its cell in that factor's block of the basis."""
    (start, width), count = response.state["cells"], len(response.state["centres"])
    if count == 1:
        return np.zeros(len(rows), np.intp)
    powers = np.zeros((max(rows.columns.max(initial=0) + 1, start + width * count), 2))
    powers[start + width * np.arange(count)] = np.arange(count)[:, None] ** [1, 2]
    mean, square = rows.shared_columns(powers).T
    if (square - mean**2 > 1e-6).any():
        raise SpvmpError(
            'A row that averages over strata has no baseline hazard. Use over="data", or name them in by.'
        )
    return np.round(mean).astype(np.intp)


def mean_rows(response: Response, basis: PredictorBasis) -> Array:
    """(strata, basis): the mean of the fitted rows in each stratum."""
    start, width = response.state["cells"]
    cells = start + width * np.arange(len(response.state["centres"]))
    return basis.products[cells] / basis.products[cells, cells, None]


def cox_of(response: Response) -> Cox:
    state = {each.name: response.state[each.name] for each in fields(Baseline)}
    baseline = Baseline(**{name: each if each.ndim else each.item() for name, each in state.items()})
    return Cox(baseline, tuple(response.state["levels"].tolist()))


def with_baseline(
    response: Response, basis: PredictorBasis, predictor: PredictorDesign
) -> Learner[tuple[Response, PredictorBasis, PredictorDesign]]:
    cells, levels = _levels(basis.shared, predictor)

    def learn(batch: Batch) -> Baseline:
        times, known = response.reader.read(response, batch)
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        strata = next((each.codes(batch) for each in find(basis.shared)), np.zeros(len(batch), int))
        entries = np.maximum(known.get("entry", 0 * times), 0)
        return Baseline.learn(times, entries, weights * np.isfinite(known["upper"]), weights, strata)

    baseline = yield learn
    if len(levels) > 2 and (events := response.state["counts"][0]) < _FEWEST_EVENTS * len(levels):
        warn(
            f"The {len(levels):,} strata have only {events:,.0f} events between them. Each has a baseline to "
            "estimate, which inflates the hazard ratios. Merge strata, or use a frailty such as (1 | g)."
        )
    state = {
        name: np.array(each) for name, each in {**asdict(baseline), "cells": cells, "levels": levels}.items()
    }
    size, constant = baseline.centres.size, predictor.constant
    assert constant is not None
    basis = replace(basis, products=np.pad(basis.products, (0, size)))
    return (
        replace(response, state=response.state | state),
        basis,
        replace(
            predictor,
            transform=linalg.block_diag(predictor.transform, np.eye(size)),
            fixed_map=np.pad(predictor.fixed_map, ((0, 0), (0, size))),
            fixed_variables=_with_effects(basis.shared, predictor.fixed_variables),
            constant=np.pad(constant, (0, size)),
        ),
    )


def _with_effects(shared: SharedBasis, names: tuple[str, ...]) -> tuple[str, ...]:
    """The variables that do more than make the strata."""
    blocks = tuple(
        each
        for each in shared.blocks
        if each.products or not all(one.node.calls("strata") for one in each.factors)
    )
    used = columns_under(SharedBasis(blocks, ()).nodes, names)
    return tuple(name for name in names if name in used)


def _levels(shared: SharedBasis, predictor: PredictorDesign) -> tuple[list[int], list[str]]:
    """The first column and width of the strata's block, and the names of their levels."""
    if predictor.fixed_names[:1] != ("Intercept",):
        raise SpvmpError("The cox family's baseline takes the intercept's place. Drop the 0 + or - 1.")
    if not (found := find(shared)):
        return [0, shared.blocks[0].width], ["Intercept"]
    (node, count), names = (found[0].node, len(found[0].levels)), found[0].names
    if len(found) > 1:
        columns = ", ".join(part.text for each in found for part in each.node.operands)
        raise SpvmpError(f"A model takes one strata(). For every combination write strata({columns}).")
    if count > MAX_STRATA:
        raise SpvmpError(
            f"{node.text} has {count:,} levels, and the limit is {MAX_STRATA}. Use a frailty, such as (1 | "
            "g)."
        )
    levels = ["Intercept", *(node.label + suffix for suffix in contrast(node, names, True)[0])]
    if not set(levels) <= set(predictor.fixed_names):
        raise SpvmpError(
            f"{node.text} must be a term of its own, and no other term may be constant within its strata: "
            "such a term has no hazard ratio. Drop that term, or the strata."
        )
    own = next(k for k, each in enumerate(shared.blocks) if [one.node for one in each.factors] == [node])
    return [shared.spans[own].start, shared.blocks[own].width], levels
