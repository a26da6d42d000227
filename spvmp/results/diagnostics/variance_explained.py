"""R² and the intraclass correlation of Nakagawa, Johnson and Schielzeth (2017), on the link scale."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_level
from spvmp.arrays import Array
from spvmp.compiler.naming import variance_name
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.posterior.draws import model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.posterior.marginals import SUMMARIES, draw_summaries
from spvmp.results.averages.population import systematic_sample
from spvmp.results.effects.evidence import gram

NAMES = ("marginal R2", "conditional R2", "ICC")
# The variance of the latent error whose threshold gives each link.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
_DRAWS, _QUICK_DRAWS = 4000, 500
_MOST_ROWS = 1000


def table(model: FittedModel, data: Any, level: float) -> pd.DataFrame:
    check_level(level)
    if not _has_residual_variance(model):
        raise SpvmpError(
            f"The {model.family.name} family has no residual variance to set against its predictor's. "
            "Use loo() or compare() to judge the fit."
        )
    rows = None
    if data is not None or _needs_rows(model):
        rows = model.observed(data, model.weights_column)
    covariance, groups = _covariance(model), _between_groups(model, rows, slice(None))
    by_place, known, weights = {}, {}, np.ones(1)
    if rows is not None:
        weights = frequencies(rows)
        if len(weights) > _MOST_ROWS:
            rows, weights = take(rows, systematic_sample(weights, _MOST_ROWS)), np.ones(_MOST_ROWS)
        by_place = dict(list(enumerate(rows.rows))[1:])
        known = {role: rows.known[role] for role in model.design.response.stated}
    found = np.empty((len(NAMES), _DRAWS))
    for draws in model_draws(model, _DRAWS, np.random.default_rng(0), by_place):
        theta = draws.shared[model.stacking.columns(MEAN)]
        residual = _residual(model, {} if _is_latent(model.family) else draws.given(by_place, known))
        residual = weights @ np.broadcast_to(residual, (len(weights), len(draws.places))) / weights.sum()
        found[:, draws.places] = _shares(
            (theta * (covariance @ theta)).sum(axis=0),
            groups[draws.picks] if groups.ndim else groups,
            residual,
        )
    result = pd.DataFrame(draw_summaries(found, level), pd.Index(NAMES, name="measure"), list(SUMMARIES))
    scale = "the response's scale" if model.family.link.name == "identity" else "the link scale"
    result.attrs["note"] = f"Shares of the variance over the fitted rows, on {scale}. Smooths count as fixed."
    return result


def quick_shares(model: FittedModel) -> dict[str, float]:
    """Nearly the means of `table`, from a few small products. Empty if they would need the rows."""
    if not _has_residual_variance(model) or _needs_rows(model):
        return {}
    covariance = _covariance(model)
    try:
        root = np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal() + 1))
    except np.linalg.LinAlgError:
        return {}
    means, variances = LinearPredictor(model, MEAN).combinations(root.T).moments()
    some = slice(_QUICK_DRAWS)
    residual = _residual(model, model.given(lambda draws: draws[some]))
    shares = _shares(means @ means + variances.sum(), _between_groups(model, None, some), residual)
    count = len(NAMES) if model.design.predictors[MEAN].factors else 1
    return dict(zip(NAMES[:count], shares.reshape(len(NAMES), -1).mean(axis=1).tolist(), strict=False))


def _shares(fixed: Any, groups: Array, residual: Any) -> Array:
    total = fixed + groups + residual
    return np.array(
        np.broadcast_arrays(fixed / total, (fixed + groups) / total, groups / (groups + residual))
    )


def _has_residual_variance(model: FittedModel) -> bool:
    family = model.family
    described = family.true_density and family.has_distribution and family.target == "mean"
    return described and family.categories != "unordered"


def _needs_rows(model: FittedModel) -> bool:
    """Whether the residual variance differs by row, or the groups' slopes were scaled on earlier rows."""
    predictor = model.design.predictors[MEAN]
    if (model.predicted or model.design.response.stated) and not _is_latent(model.family):
        return True
    if model.training is not None or not any(factor.variables for factor in predictor.factors):
        return False
    columns = gram(model.design, MEAN)[: predictor.n_fixed, : predictor.n_fixed]
    return not np.allclose(columns, np.eye(len(columns)), atol=0.02)


def _is_latent(family: Family) -> bool:
    return bool(family.binary or family.categories) and family.link.name in _LATENT


def _covariance(model: FittedModel) -> Array:
    """That of the shared columns over the fitted rows. The basis begins with the constant."""
    products, transform = model.design.bases[MEAN].products, model.design.predictors[MEAN].transform
    means = products[0] / products[0, 0]
    return transform.T @ (products / products[0, 0] - np.outer(means, means)) @ transform


def _between_groups(model: FittedModel, rows: Training | None, picks: slice) -> Array:
    """Draws of the mean over the rows of z'Σz (Johnson, 2014). The fitted rows' z are whitened."""
    predictor, hyperparameters = model.design.predictors[MEAN], model.posterior.hyperparameters
    total = np.zeros(())
    for number, factor in enumerate(predictor.factors):
        if rows is None:
            for block in factor.blocks:
                total = total + np.einsum(
                    "sii->s", hyperparameters[variance_name(predictor, factor, block)][picks]
                )
        else:
            values, weights = rows.rows[MEAN].matrix.groups[number].values, frequencies(rows)
            products = (values.T * weights) @ values / weights.sum()
            total = total + np.tensordot(model.between_groups(MEAN, number)[picks], products)
    return total


def _residual(model: FittedModel, given: dict[str, Any]) -> Any:
    """The variance that the family adds, on the link scale, where its mean is that of the responses."""
    family, moments = model.family, model.data_summary.moments
    if _is_latent(family):
        return _LATENT[family.link.name]
    mean, sd = moments.typical(family)
    with np.errstate(all="ignore"):
        eta = np.full(1, family.centre_and_unit(mean, sd)[0])
        if family.composite_mean and family.discrete and family.link.name == "log":
            eta = eta + np.log(mean / family.mean(eta, given))
        centre, variance = family.moments(eta, given)
        if family.link.name == "log":
            return np.log1p(variance / centre**2)
        return variance / family.link.slope(eta) ** 2
