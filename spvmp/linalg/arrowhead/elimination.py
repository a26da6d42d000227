"""Eliminate a chain of grouping factors from a structured precision matrix, leaving the root's."""

from collections.abc import Sequence
from math import isclose
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts, Ridge, add_ridges
from spvmp.linalg.kernels import blocks

# Multiplying by an inverse loses digits. A step of iterative refinement wins them back when collinearity
# inflates a block's variances this much.
_ILL_CONDITIONED = 1e4
_ROUNDING = 1e-14


class Elimination(NamedTuple):
    """The `groups` given the root, which they lack, and the root's precision before its own ridges."""

    groups: StructuredGaussian
    root: Array
    products: CrossProducts
    settings: list[float]  # the scale, and the ridges of these groups


def eliminate(
    layout: Layout,
    chain: range,
    scale: float,
    products: CrossProducts,
    ridges: Sequence[Ridge],
    earlier: Elimination | None = None,
) -> Elimination:
    """An `earlier` one serves again if only the root's ridges have changed, as when a smooth's sd moves."""
    group_ridges = [_ridge(layout, place, ridges) for place in chain]
    settings = [scale, *(value for each in group_ridges for value in each.ravel().tolist())]
    if earlier and earlier.products is products and _same(earlier.settings, settings):
        return earlier
    root = products.root.copy()
    noises: list[Array] = [np.empty(0)] * len(layout.levels)
    slopes = list(noises)
    log_det = 0.0
    front = None  # what the levels below add to this level's and its ancestors' rows
    for place, ridge in zip(chain, group_ridges, strict=True):
        level = layout.levels[place]
        width, split = level.border.width, level.border.n_ancestral
        own, border = products.blocks[place], products.borders[place]
        if front is not None:
            own, border = own + front[:, :width, :width], border + front[:, :width, width:]
        noises[place], level_log_det, inflation = blocks.invert_blocks(own, scale, ridge)
        log_det += level_log_det
        slopes[place] = level.border.scaled(noises[place], border, -scale)
        if inflation > _ILL_CONDITIONED:
            residual = scale * border + level.border.scaled(scale * own + ridge, slopes[place])
            slopes[place] -= level.border.scaled(noises[place], residual)
        level.border.add_gram(root, border, slopes[place])
        if level.parents is not None:
            update = blocks.multiply(border[:, :, :split].transpose(0, 2, 1), slopes[place])
            front = level.sum_by_parent(update if front is None else update + front[:, width:, width:])
    root *= scale
    groups = StructuredGaussian(layout, np.empty(0), np.empty(0), tuple(noises), tuple(slopes), (), -log_det)
    return Elimination(groups, layout.precision_from_basis(root), products, settings)


def _ridge(layout: Layout, place: int, ridges: Sequence[Ridge]) -> Array:
    level = layout.levels[place]
    return add_ridges(np.zeros((level.border.width,) * 2), ridges, level.factor)


def _same(old: list[float], new: list[float]) -> bool:
    return all(isclose(a, b, rel_tol=_ROUNDING) for a, b in zip(old, new, strict=True))
