"""Joint draws from a structured Gaussian."""

from collections.abc import Sequence

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.kernels.blocks import square_root


def draw_coefficients(
    gaussian: StructuredGaussian, groups: Sequence[Array], count: int, rng: np.random.Generator
) -> tuple[Array, tuple[Array, ...]]:
    """The shared coefficients, and for each factor (groups, effects, count) of these sorted groups."""
    layout, wanted = gaussian.layout, any(map(len, groups))
    size = layout.n_root if wanted else layout.n_shared
    root = _deviations(gaussian.root_covariance[:size, :size], count, rng)
    effects = [
        np.repeat(layout.effects(gaussian.mean, factor)[codes, :, None], count, axis=2)
        for factor, codes in enumerate(groups)
    ]
    for factor in layout.kept if wanted else ():
        (n_groups, width), start = layout.shapes[factor], layout.start_of(factor)
        effects[factor] += root[start : start + n_groups * width].reshape(n_groups, width, count)[
            groups[factor]
        ]
    for number, chain in enumerate(layout.chains if wanted else ()):
        anchor = _anchored(gaussian, number, root, rng) if gaussian.anchors else root
        for place, (drawn, deviations) in _draw_chain(
            gaussian, groups, chain, layout.to_basis(anchor), rng
        ).items():
            factor = layout.levels[place].factor
            effects[factor] += deviations[np.searchsorted(drawn, groups[factor])]
    return gaussian.mean[: layout.n_shared, None] + root[: layout.n_shared], tuple(effects)


def _deviations(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    return square_root(covariance) @ rng.standard_normal((*covariance.shape[:-1], count))


def _anchored(gaussian: StructuredGaussian, chain: int, root: Array, rng: np.random.Generator) -> Array:
    """The part of the root's deviations that one chain shares, under partial factorisation.

    Chains are drawn independently given the root, so that only the groups in use need drawing. That
    keeps each one's covariance with the root, and adds one of order 1 / groups between the chains.
    """
    anchor = gaussian.anchors[chain]
    share = np.linalg.solve(gaussian.root_covariance, anchor).T
    return share @ root + _deviations(anchor - share @ anchor, root.shape[1], rng)


def _draw_chain(
    gaussian: StructuredGaussian, wanted: Sequence[Array], chain: range, root: Array, rng: np.random.Generator
) -> dict[int, tuple[Array, Array]]:
    """For each level in use: its sorted groups, and their (groups, effects, count) deviations."""
    layout, count = gaussian.layout, root.shape[1]
    needed, inherited = {}, np.empty(0, np.int32)
    for place in chain:
        codes, parents = wanted[layout.levels[place].factor], layout.levels[place].parents
        needed[place] = np.union1d(codes, inherited)
        inherited = inherited if parents is None else parents[needed[place]]
    drawn: dict[int, tuple[Array, Array]] = {}
    for place in reversed(chain):
        groups, border, slopes = needed[place], layout.levels[place].border, gaussian.slopes[place]
        if len(groups) == 0:
            break
        matrix_rows = (groups[:, None].astype(np.int64) * border.width + np.arange(border.width)).ravel()
        deviations = (border.to_root(slopes)[matrix_rows] @ root).reshape(len(groups), border.width, count)
        deviations += _deviations(gaussian.noises[place][groups], count, rng)
        if lineage := layout.ancestry(place):
            above = [
                drawn[each][1][np.searchsorted(drawn[each][0], codes[groups])] for each, codes in lineage
            ]
            deviations += slopes[groups, :, : border.n_ancestral] @ np.concatenate(above, axis=1)
        drawn[place] = groups, deviations
    return drawn
