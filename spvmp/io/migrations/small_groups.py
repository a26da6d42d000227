"""Pooled rows for a version 1 binary fit with one `(1 | g)` term, which kept only each group's totals.

Each small group gets one row, with the group's share of successes and its mean design. The row's weight and
offset make it send what the group's rows last did, and its curvature is taken out of the frozen message.
"""

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import gauss_hermite
from spvmp.families import FAMILIES, Family
from spvmp.io.migrations.joining import Joiner, Tree

# A group whose rows give its intercept more precision than this is close enough to normal.
_LEAST_PRECISION, _MOST_PRECISION = 1e-8, 10.0
# The rest stays frozen, which bounds the harm of a row that matches badly.
_SHARE = 0.95
_NODES, _STEPS, _LONGEST_STEP = 25, 12, 0.5


def with_pooled_rows(past: Tree, made_at: Tree, family: str, outcomes: Array, offset: float) -> Tree:
    """`outcomes` are each group's successes and trials, and `offset` is that of a typical row."""
    products, transform = past["products"], made_at["layout"]["transform"]
    (blocks,), (borders,), (n_basis, n_shared) = products["blocks"], products["borders"], transform.shape
    precisions = blocks.ravel()
    groups = np.flatnonzero((precisions > _LEAST_PRECISION) & (precisions < _MOST_PRECISION))
    if not len(groups):
        return past
    rows, w = borders[groups, 0] / blocks[groups, 0], _SHARE * precisions[groups]
    means = rows @ transform @ made_at["mean"][:n_shared] + made_at["mean"][n_shared + groups]
    loadings = (rows + made_at["slopes"][0][groups, 0]) @ transform
    variances = (loadings @ made_at["root_covariance"] * loadings).sum(axis=1)
    variances += made_at["noises"][0][groups, 0, 0]
    slopes = _SHARE * products["linear"][n_basis + groups] - w * means
    successes, trials = outcomes[:, groups]
    weights, offsets = _matched(FAMILIES[family](), successes / trials, means, variances, w, slopes, offset)

    # What leaves the frozen message is -w (η - mean)² / 2, less a constant, so its slope stays as it was.
    pull, left = np.zeros(len(products["linear"])), np.ones((len(blocks), 1, 1))
    pull[:n_basis], pull[n_basis + groups], left[groups] = w * means @ rows, w * means, 1 - _SHARE
    level, point, ones = float(w @ (means**2 - variances)) / 2, past["expansion"], np.ones(len(groups))
    return past | {
        "products": {
            "linear": products["linear"] - pull,
            "root": products["root"] - rows.T * w @ rows,
            "blocks": (left * blocks,),
            "borders": (left * borders,),
            "crossings": (),
        },
        "log_constant": past["log_constant"] + level,
        "expansion": {"pull": point["pull"] - pull, "level": point["level"] - level},
        "made_at": Joiner.unplaced(made_at),
        "pooled": {
            "shared": rows,
            "groups": ({"codes": groups.astype(np.int32), "values": np.ones((len(groups), 1))},),
            "response": successes / trials,
            "trials": ones,
            "weights": weights,
            "offsets": offsets,
            "counts": np.maximum(np.round(trials), ones),
            "scatter": np.zeros(len(groups)),
        },
    }


def _matched(
    family: Family, y: Array, m: Array, v: Array, w: Array, slopes: Array, offset: float
) -> tuple[Array, Array]:
    """Weights and offsets at which rows send the curvature w, and nearly these slopes, when η ~ N(m, v).

    Messages are made as when a group is integrated by quadrature, here with one row to a group.
    """
    nodes, masses = gauss_hermite(_NODES)
    departures, given = nodes[:, None] * np.sqrt(v), {"trials": 1.0}
    cavity = np.log(masses)[:, None] - slopes * departures + w * (departures**2 - v) / 2
    offsets, step = np.full(len(y), offset), np.zeros(len(y))
    weights = w / family.expectations(y, m + offsets, v, given).w.clip(_LEAST_PRECISION)
    for _ in range(_STEPS):
        offsets += step
        value, slope = family.terms(y, m + offsets + departures, given)
        log_mass = cavity + weights * value
        mass = np.exp(log_mass - log_mass.max(axis=0))
        mass /= mass.sum(axis=0)
        shift = (mass * departures).sum(axis=0)
        centred = departures - shift
        curvature = -(mass * slope * centred).sum(axis=0) / (mass * centred**2).sum(axis=0)
        weights = w / np.fmax(curvature, _LEAST_PRECISION)
        sent = weights * (mass * slope).sum(axis=0) + w * shift
        step = np.clip((sent - slopes) / w, -_LONGEST_STEP, _LONGEST_STEP)
    return weights, offsets
