"""How far out "no effect" lies in a term's posterior: the tail probability of its Wald statistic.

A smooth's statistic is referred to its effective degrees of freedom, in the spirit of Wood (2013), since the
directions that its penalty flattens add next to nothing to it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtrit

from spvmp.arrays import Array
from spvmp.design import Design
from spvmp.design.expressions.names import columns_under
from spvmp.design.records import PredictorDesign
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor

# So many of a term's directions are taken with their whole covariance. The rest, which are nearly
# independent, count as one sum. That can only lower the statistic.
_JOINT_SMOOTH, _JOINT_FIXED = 4, 30
_RANK = 1e-8
_DEGREES = np.geomspace(1e6, 2.5, 100)
# Beyond this, a tail says more of the approximation than of the data.
_LEAST = 1e-16


def smooth_coefficients(predictor: PredictorDesign) -> list[Array]:
    """For each smooth, the places of its lines among the `standardised` coefficients, then of its wiggles."""
    found, start = [], len(predictor.fixed_names)
    for smooth in predictor.smooths:
        wiggles = (np.arange(each.columns.start, each.columns.stop) for each in smooth.penalties)
        found.append(np.concatenate([np.arange(start, start := start + smooth.n_linear), *wiggles]))
    return found


def gram(design: Design, place: int) -> Array:
    """The mean products, over all the fitted rows, of a predictor's columns."""
    products, transform = design.bases[place].products, design.predictors[place].transform
    return transform.T @ products @ transform / products[0, 0]


def of_smooths(model: FittedModel) -> dict[str, float]:
    used = sum(model.edf.values()) + sum(len(each.fixed_names) for each in model.design.predictors)
    scaled = any(each.in_units for each in model.family.declared)
    spare, found = max(model.data_summary.moments.count - used, 3.0) if scaled else _DEGREES[0], {}
    for place, design in enumerate(model.design.predictors):
        if not design.smooths:
            continue
        products, directions = gram(model.design, place), []
        for smooth, own in zip(design.smooths, smooth_coefficients(design), strict=True):
            rows, lines = np.zeros((len(own), len(products))), smooth.n_linear
            rows[:lines, : design.n_fixed] = design.standardised[own[:lines]]
            rows[np.arange(lines, len(own)), own[lines:]] = 1
            for columns in (each.columns for each in smooth.penalties if each.structure is None):
                # Demmler and Reinsch's basis, in which neither the prior nor the data tie the coefficients.
                start = lines + own[lines:].searchsorted(columns.start)
                vectors = np.linalg.eigh(products[columns, columns])[1]
                rows[start : start + len(vectors), columns] = vectors.T
            directions.append(rows)
        statistics = _wald(LinearPredictor(model, place), directions, _JOINT_SMOOTH)
        for smooth, (statistic, _) in zip(design.smooths, statistics, strict=True):
            found[smooth.name] = _tail(statistic, max(model.edf[smooth.name], 1.0), spare)
    return found


def of_variable(model: FittedModel, place: int, name: str) -> float:
    """That of all the fixed effects in which a variable has a part, interactions included."""
    predictor, directions = LinearPredictor(model, place), _contrasts(model.design, place, name)
    if not len(directions):
        return np.nan
    ((statistic, furthest),) = _wald(predictor, [directions], _JOINT_FIXED)
    # Few rows or few groups give the posterior Student's t tails, and its own quantiles say how heavy.
    marginal = predictor.combinations(furthest[None])
    wide, narrow = (np.ptp(marginal.summaries(level)[0, 2:]) for level in (0.98, 0.5))
    spare = np.interp(wide / narrow, stdtrit(_DEGREES, 0.99) / stdtrit(_DEGREES, 0.75), _DEGREES)
    return _tail(statistic, len(directions), float(spare))


def _tail(statistic: float, count: float, spare: float) -> float:
    """For a multivariate t with `spare` degrees of freedom, whose covariance made the statistic."""
    return max(float(fdtrc(count, spare, statistic / count * spare / (spare - 2))), _LEAST)


def _wald(predictor: LinearPredictor, terms: Sequence[Array], joint: int) -> list[tuple[float, Array]]:
    """For each term's directions: the statistic, and the combination of them that is furthest from zero."""
    means, variances = predictor.combinations(np.vstack(terms)).moments()
    sds = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    reduced, start = [], 0
    for directions in terms:
        own = slice(start, start := start + len(directions))
        scores, units = means[own] / sds[own], directions / sds[own, None]
        order = np.argsort(-np.abs(scores))
        rest = order[joint:]
        weights = np.zeros((min(len(order), joint + 1), len(order)))
        weights[np.arange(min(joint, len(order))), order[:joint]] = 1
        weights[-1, rest] = scores[rest] / (np.linalg.norm(scores[rest]) or 1)
        reduced.append((weights @ scores, weights @ units))
    # A posterior gives only variances, and those of sums give the covariances.
    sums = [units[a] + units[b] for _, units in reduced for a, b in [_pairs(len(units))]]
    variances, found, start = predictor.combinations(np.vstack(sums)).moments()[1], [], 0
    for scores, units in reduced:
        (a, b), both = _pairs(len(units)), np.empty((len(units),) * 2)
        both[a, b] = both[b, a] = variances[start : (start := start + len(a))]
        alone = both.diagonal() / 4
        covariance = (both - alone - alone[:, None]) / 2 + 1e-12 * np.eye(len(units))
        solved = np.linalg.solve(covariance, scores)
        found.append((max(float(solved @ scores), 0.0), solved @ units if scores.any() else units[0]))
    return found


@cache
def _pairs(count: int) -> Any:
    return np.triu_indices(count)


def _contrasts(design: Design, place: int, name: str) -> Array:
    """An orthonormal basis for all that changing a variable can do through the fixed effects.

    It is found from pairs of random rows that differ only in that variable, so no coding can change it.
    """
    basis, predictor, rng = design.bases[place], design.predictors[place], np.random.default_rng(0)
    count, drawn = 8 * predictor.n_fixed + 64, dict[Any, Array]()
    changes, seen = np.zeros((count, predictor.n_fixed)), np.ones(count, bool)

    def pair(key: Any, nodes: Any, values: Array) -> Array:
        return drawn.setdefault(
            key, values if name in columns_under(nodes, design.variables) else values[[0, 0]]
        )

    for block, span in zip(basis.shared.blocks, basis.shared.spans, strict=False):
        cells = np.zeros((2, count), int)
        for factor in block.factors:
            codes = rng.integers(len(factor.levels), size=(2, count))
            cells = cells * len(factor.levels) + pair(factor.node, [factor.node], codes)
        products = [
            pair(product, [each.node for each in product], centre + rng.normal(size=(2, count)) / scale)
            for product, centre, scale in zip(
                block.products, block.centres, block.whitener.diagonal(), strict=True
            )
        ]
        seen &= (basis.products.diagonal()[span][block.width * cells] > 0).all(axis=0)
        transform = predictor.transform[span, : predictor.n_fixed]
        for side, sign in enumerate((1, -1)):
            columns, values = block.rows(cells[side], *(each[side] for each in products))
            for column, value in zip(np.broadcast_to(columns, values.shape).T, values.T, strict=True):
                changes += sign * value[:, None] * transform[column]
    if not seen.any():
        return np.empty((0, predictor.transform.shape[1]))
    _, sizes, directions = np.linalg.svd(np.linalg.qr(changes[seen], mode="r"), full_matrices=False)
    directions = directions[sizes > _RANK * max(sizes[0], 1)]
    return np.pad(directions, [(0, 0), (0, predictor.transform.shape[1] - predictor.n_fixed)])
