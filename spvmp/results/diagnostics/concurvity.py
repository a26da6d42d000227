"""How nearly the rest of a predictor can reproduce each smooth: mgcv's `worst` measure."""

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.posterior.fitted import FittedModel
from spvmp.results.effects.evidence import gram, smooth_coefficients

# Below this, a direction of columns that have unit size is rounding error, or holds no row.
_RANK = 1e-9


def table(model: FittedModel) -> pd.DataFrame:
    """The largest squared canonical correlation between a smooth's columns and all the others."""
    worst = {}
    for place, predictor in enumerate(model.design.predictors):
        columns = np.eye(predictor.transform.shape[1])
        columns[: predictor.n_fixed, : predictor.n_fixed] = np.linalg.pinv(predictor.standardised)
        products = columns.T @ gram(model.design, place) @ columns
        sizes = np.sqrt(np.maximum(products.diagonal(), np.finfo(float).tiny))
        products /= np.outer(sizes, sizes)
        for smooth, own in zip(predictor.smooths, smooth_coefficients(predictor), strict=True):
            rest = np.setdiff1d(np.arange(len(products)), own)
            cross = _whitener(products, rest).T @ products[np.ix_(rest, own)] @ _whitener(products, own)
            worst[smooth.name] = min(np.linalg.svd(cross, compute_uv=False).max(initial=0) ** 2, 1.0)
    return pd.DataFrame({"worst": list(worst.values())}, pd.Index(list(worst), name="term"), dtype=float)


def _whitener(products: Array, chosen: Array) -> Array:
    values, vectors = np.linalg.eigh(products[np.ix_(chosen, chosen)])
    return vectors[:, values > _RANK] / np.sqrt(values[values > _RANK])
