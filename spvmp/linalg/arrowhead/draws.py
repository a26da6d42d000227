"""Joint draws from a structured Gaussian."""

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.kernels.blocks import square_root
from spvmp.linalg.sparse.rows import Rows


def draw_rows(gaussian: StructuredGaussian, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """Draws of Cθ, (rows, count). Only the groups that the rows use are drawn."""
    layout = gaussian.layout
    root = _deviations(gaussian.root_covariance, count, rng)
    draws = rows.root_matrix @ layout.to_basis(gaussian.mean[: layout.n_root, None] + root)
    for number, chain in enumerate(layout.chains):
        anchor = _anchored(gaussian, number, root, rng) if gaussian.anchors else root
        for place, (groups, deviations) in _draw_chain(
            gaussian, rows, chain, layout.to_basis(anchor), rng
        ).items():
            effects = layout.effects(gaussian.mean, layout.levels[place].factor)[groups, :, None] + deviations
            level = rows.levels[place]
            codes = np.where(level.codes >= 0, np.searchsorted(groups, level.codes), -1)
            draws += level._replace(codes=codes).matrix(len(groups)) @ effects.reshape(-1, count)
    return draws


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
    gaussian: StructuredGaussian, rows: Rows, chain: range, root: Array, rng: np.random.Generator
) -> dict[int, tuple[Array, Array]]:
    """For each level in use: its sorted groups, and their (groups, effects, count) deviations."""
    layout, count = gaussian.layout, root.shape[1]
    needed, inherited = {}, np.empty(0, np.int32)
    for place in chain:
        codes, parents = rows.levels[place].codes, layout.levels[place].parents
        needed[place] = np.union1d(codes[codes >= 0], inherited)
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
