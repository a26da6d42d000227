"""A predictor takes in further rows: it gains their groups, and its curves are centred on all the rows.

Centring leaves the model as it was. A curve only hands its level, and any line that it shares, to the
term that owns it, so that an intercept means what it would in one fit.
"""

from dataclasses import replace

import numpy as np

from spvmp.arrays import Array
from spvmp.design.coefficients import placed
from spvmp.design.expressions.batches import Batch
from spvmp.design.predictors import PredictorBasis, SharedBasis, basis_products
from spvmp.design.records import PredictorDesign
from spvmp.design.terms.smooths import analysis_of_variance

_ROUNDING = 1e-11


def extend_predictor(
    basis: PredictorBasis, predictor: PredictorDesign, batch: Batch
) -> tuple[PredictorBasis, PredictorDesign]:
    products = basis.products + basis_products(basis.name, basis.shared, batch)
    pairs = zip(basis.groups, predictor.factors, strict=True)
    predictor = replace(predictor, factors=tuple(group.extended(factor, batch) for group, factor in pairs))
    return replace(basis, products=products), _recentred(predictor, basis.shared, products)


def _recentred(predictor: PredictorDesign, shared: SharedBasis, gram: Array) -> PredictorDesign:
    """The predictor with each curve centred over the rows whose cross-products are `gram`."""
    transform, fixed_map, n_fixed = predictor.transform, predictor.fixed_map, predictor.n_fixed
    weighted = transform[:, :n_fixed].T @ gram
    to_theta = np.linalg.solve(weighted @ transform[:, :n_fixed], weighted)
    for smooth, span in zip(shared.smooths, shared.spans[len(shared.blocks) :], strict=True):
        straight = np.hstack(analysis_of_variance(smooth)[:2])
        for start in range(span.start, span.stop, smooth.curve_size):
            columns = slice(start, start + smooth.curve_size)
            own, theta = gram[columns, columns], to_theta[:, columns] @ straight
            # Each straight function as the other terms make it, less the same as this curve makes it.
            others = transform[:, :n_fixed] @ theta
            exchanges = others - placed(straight, columns, shared.size)
            faults = np.abs(_squares(exchanges, gram)) + _squares(others[columns], own)
            given_up = faults < _ROUNDING * _squares(straight, own)
            onto = straight[:, given_up].T @ own
            shares = np.linalg.lstsq(onto @ straight[:, given_up], onto @ transform[columns], rcond=1e-12)[0]
            transform = transform + exchanges[:, given_up] @ shares
            fixed_map = fixed_map + fixed_map[:, :n_fixed] @ theta[:, given_up] @ shares
    return replace(predictor, transform=transform, fixed_map=fixed_map)


def _squares(functions: Array, gram: Array) -> Array:
    return np.einsum("ij,ij->j", functions, gram @ functions)
