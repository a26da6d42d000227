"""Leave-one-out predictive scores, without refitting.

In each component of the posterior a row's likelihood stands as a Gaussian factor in its linear
predictor. Dividing that out leaves the *cavity*: what the other rows say of this one. With Z the
likelihood averaged over the cavity, leaving the row out also divides each component's weight by Z.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spvmp.arrays import Array
from spvmp.design.records import Training
from spvmp.errors import SpvmpError
from spvmp.results import scenarios
from spvmp.results.fitted import FittedModel, frequencies, take
from spvmp.results.linear_predictor import LinearPredictor, chunks, has_unseen_group
from spvmp.results.mixture import Mixture
from spvmp.results.predictive import Beliefs
from spvmp.results.residuals import point_fit

_CUTS = 15
# Beyond these, dividing a row out magnifies the posterior's own small errors too much.
_MOST_LEVERAGE = 0.9
_LEAST_EFFECTIVE_SHARE = 0.4
_LEVERAGE_CAP = 1 - 1e-6
# A difference of two cdfs below this has lost its digits.
_LEAST_MASS = 1e-11


@dataclass(frozen=True)
class Outcomes:
    """Each row's observed outcome, as the values above `lower` and up to `upper`."""

    lower: Array
    upper: Array


def table(model: FittedModel, data: Any, weights: Any) -> pd.DataFrame:
    return scores(model, own_rows(model, data, weights), None)


def own_rows(model: FittedModel, data: Any, weights: Any) -> Training:
    """The rows that were fitted: only they can be left out."""
    if data is None:
        if weights is not None:
            raise SpvmpError("weights go with data. Without data, the fit's own weights are used.")
        return model.kept_rows()
    rows = model.observed(data, model.weights_column if weights is None else weights)
    expected = model.fingerprint if model.training is None else fingerprint(model, model.training)
    same = len(rows.response) == model.n_obs and not any(has_unseen_group(part).any() for part in rows.rows)
    if not (same and expected is not None and np.allclose(fingerprint(model, rows), expected, 1e-6, 0)):
        raise SpvmpError(
            f"These are not the {model.n_obs:,} rows and weights that were fitted, so none can be left out. "
            "Pass the same data and weights, or use residuals() or predict() on new rows."
        )
    return rows


def fingerprint(model: FittedModel, rows: Training) -> Array:
    """Totals that change with any row or weight, but not with their order."""
    fit, counts = point_fit(model, rows), frequencies(rows)
    misses = fit.observed - model.family.link.inverse(fit.eta)
    return np.array([counts.sum(), counts @ np.abs(fit.y), counts @ fit.variance, counts @ misses**2])


def scores(model: FittedModel, rows: Training, outcomes: Outcomes | None) -> pd.DataFrame:
    """The log density of each response, or else the log probability of each of `outcomes`."""
    posterior, family_draws = model.posterior, model.family_draws
    cases = scenarios.within_components(
        posterior.weights, posterior.labels, list(family_draws.values()), _CUTS
    )
    shared = {name: cases.typical(draws) for name, draws in family_draws.items()}
    # The values at which each component was fitted. For a scale, that keeps the mean precision.
    components = scenarios.within_components(posterior.weights, posterior.labels, [], 0)
    origins = cases.shares.argmax(axis=1)
    fitted_at = {name: 1 / components.typical(1 / draws)[origins] for name, draws in family_draws.items()}

    elpd, leverage, effective = np.empty((3, len(rows.response)))
    for span in chunks(model, len(rows.response)):
        some = take(rows, span)
        eta, *log_sigma = (
            LinearPredictor(model, place).within(cases, part) for place, part in enumerate(some.rows)
        )
        full = Beliefs(model.family, eta, next(iter(log_sigma), None), fitted_at, some.trials)
        with np.errstate(all="ignore"):
            cavity, leverage[span] = _cavity(full, some.response, np.minimum(frequencies(some), 1))
            cavity = replace(cavity, shared=shared)
            bounds = None if outcomes is None else Outcomes(outcomes.lower[span], outcomes.upper[span])
            elpd[span], effective[span] = _score(
                cavity, full.eta, some.response, bounds, np.minimum(frequencies(some), 1)
            )
    reliable = (leverage < _MOST_LEVERAGE) & (effective > _LEAST_EFFECTIVE_SHARE)
    columns = {"elpd": elpd, "weight": frequencies(rows), "leverage": leverage, "reliable": reliable}
    return pd.DataFrame(columns, rows.frame.index)


def _cavity(full: Beliefs, y: Array, removed: Array) -> tuple[Beliefs, Array]:
    """The beliefs without `removed` copies of each row, and the row's leverage."""
    eta, log_sigma = full.eta, full.log_sigma
    # At this node sigma has the posterior's mean precision.
    given = full.given(0.0 if log_sigma is None else -np.sqrt(log_sigma.variances))
    w, h = full.family.site(y, eta.means, eta.variances, given)
    cavity, leverage = _divide(eta, removed * w, removed * (h - w * eta.means))
    if log_sigma is not None:
        # The expected log density is -log(sigma) - misfit / 2, and the misfit goes as 1 / sigma².
        misfit = ((y - eta.means) ** 2 + eta.variances) / given["sigma"] ** 2
        log_sigma, on_sigma = _divide(log_sigma, removed * 2 * misfit, removed * (misfit - 1))
        leverage = np.maximum(leverage, on_sigma)
    return replace(full, eta=cavity, log_sigma=log_sigma), leverage


def _divide(mixture: Mixture, curvature: Array, slope: Array) -> tuple[Mixture, Array]:
    """Divide out the Gaussian factor whose log has this slope and downward curvature at the mean."""
    leverage = np.minimum(curvature * mixture.variances, _LEVERAGE_CAP)
    variances = mixture.variances / (1 - leverage)
    return Mixture(mixture.weights, mixture.means - variances * slope, variances), mixture.weights @ leverage


def _score(cavity: Beliefs, full: Mixture, y: Array, outcomes: Outcomes | None, removed: Array) -> Array:
    """(2, rows): the log score, and the share of the scenarios that stays effective after reweighting."""
    found, weights = np.empty((2, len(y))), cavity.eta.weights[:, None]
    for rows, rule in cavity.blocks():
        block = cavity.take(rows)
        log_z = _log_evidence(block, full.take(rows), y[rows], rule)
        log_weights = np.log(weights) - removed[rows] * log_z
        log_weights -= logsumexp(log_weights, axis=0)
        score = logsumexp(log_weights + log_z, axis=0)
        if outcomes is not None:
            masses = block.cdf(rule, outcomes.upper[rows]) - block.cdf(rule, outcomes.lower[rows])
            mass = (np.exp(log_weights) * masses).sum(axis=0)
            # An outcome is one unit wide, so far out in a tail its density stands for its probability.
            score = np.where(mass > _LEAST_MASS, np.log(mass), score)
        found[:, rows] = score, 1 / np.nansum(np.exp(2 * log_weights) / weights, axis=0)
    return found


def _log_evidence(cavity: Beliefs, full: Mixture, y: Array, rule: tuple[Array, Array]) -> Array:
    """(M, rows): log Z. The nodes follow the full posterior, which is where likelihood × cavity lies."""
    eta, given = replace(cavity, eta=full).at_nodes(rule)
    nodes, means, variances = rule[0][:, None, None, None], cavity.eta.means, cavity.eta.variances
    log_ratio = (nodes**2 - (eta - means) ** 2 / variances + np.log(full.variances / variances)) / 2
    logs = cavity.family.log_density(y, eta, given) + np.where(full.variances > 0, log_ratio, 0)
    peak = logs.max(axis=(0, 1))
    return peak + np.log(cavity.average(rule, np.exp(logs - peak)))
