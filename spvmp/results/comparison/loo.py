"""Leave-one-out predictive scores, without refitting.

With Z a row's likelihood averaged over its cavity, leaving the row out divides the weight of each of
the posterior's scenarios by Z. The score is the average of Z under those weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spvmp.arrays import Array
from spvmp.compiler.data_summary import checksum
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take
from spvmp.posterior.linear_predictor import LinearPredictor, has_unseen_group
from spvmp.posterior.predictive import Predictive
from spvmp.posterior.scenarios import Scenarios
from spvmp.results.comparison import leave_group_out
from spvmp.results.comparison.cavities import MOST_LEVERAGE, Removal, log_integrand
from spvmp.results.diagnostics.residuals import point_fit

_CUTS = 80
# The most (scenario, row) pairs in hand at once.
_CHUNK = 1 << 18
# Beyond these, dividing a row out magnifies the posterior's own small errors too much.
_RELIABLE_LEVERAGE = 0.9
_LEAST_EFFECTIVE_SHARE = 0.4
# A difference of two cdfs below this has lost its digits.
_LEAST_MASS = 1e-11


@dataclass(frozen=True)
class Outcomes:
    """Each row's observed outcome, as the values above `lower` and up to `upper`."""

    lower: Array
    upper: Array


def table(model: FittedModel, data: Any, weights: Any, group: str | None = None) -> pd.DataFrame:
    rows = own_rows(model, data, weights)
    if group is None:
        return scores(model, rows, None)
    return leave_group_out.scores(model, rows, leave_group_out.labels_of([(model, rows)], group, data))


def own_rows(model: FittedModel, data: Any, weights: Any) -> Training:
    """The rows that were fitted: only they can be left out."""
    if not (model.family.true_density or model.family.has_distribution):
        raise SpvmpError(
            f"The {model.family.name} family is a loss and not a density, so its rows have no log score. "
            "Compare its predictions on rows that were held out."
        )
    if data is None:
        if weights is not None:
            raise SpvmpError("weights go with data. Without data, the fit's own weights are used.")
        return model.kept_rows()
    rows = model.observed(data, model.weights_column if weights is None else weights)
    same = len(rows.response) == model.n_obs and not any(has_unseen_group(part).any() for part in rows.rows)
    if not (same and _recognised(model, rows)):
        raise SpvmpError(
            f"These are not the {model.n_obs:,} rows and weights that were fitted, so none can be left out. "
            "Pass the same data and weights, or use residuals() or predict() on new rows."
        )
    return rows


def _recognised(model: FittedModel, rows: Training) -> bool:
    """A fit that never had all its rows at once knows them only by their responses and weights."""
    expected = model.fingerprint if model.training is None else fingerprint(model, model.training)
    if expected is None:
        return model.data_summary.recognises(checksum(rows.response, rows.weights))
    return np.allclose(fingerprint(model, rows), expected, 1e-6, 0)


def fingerprint(model: FittedModel, rows: Training) -> Array:
    """Totals that change with any row or weight, but not with their order."""
    fit, counts = point_fit(model, rows), frequencies(rows)
    misses = fit.observed - fit.fitted
    variance = LinearPredictor(model, MEAN).variance(rows.rows[MEAN])
    return np.array([counts.sum(), counts @ np.abs(fit.y), counts @ variance, counts @ misses**2])


def scores(model: FittedModel, rows: Training, outcomes: Outcomes | None) -> pd.DataFrame:
    """The log density of each response, or else the log probability of each of `outcomes`."""
    cases = model.posterior.scenarios(list(model.family_draws.values()), _CUTS, pooled=False)
    shared, fitted_at = model.given(cases.typical), model.given(cases.fitted_at)
    counts = frequencies(rows)
    # A row of weight 2 leaves its copy behind.
    lone = [np.bincount(part.codes, np.maximum(counts, 1)) == 1 for part in rows.rows[MEAN].matrix.groups]

    elpd, effective, leverage, divided = np.empty((4, len(counts)))
    for span in spans(len(counts), _CHUNK // len(cases.weights)):
        removal = _removal(model, cases, fitted_at, take(rows, span), lone)
        bounds = None if outcomes is None else Outcomes(outcomes.lower[span], outcomes.upper[span])
        with np.errstate(all="ignore"):
            cavity, by_scenario = removal.cavity()
            sound = by_scenario < MOST_LEVERAGE
            elpd[span], effective[span] = _score(removal.moved(cavity, shared), removal, sound, bounds)
            narrowing = np.nan_to_num(1 - removal.full.eta.variances / cavity.eta.variances)
        leverage[span], divided[span] = cases.weights @ narrowing, cases.weights @ by_scenario
    reliable = (divided < _RELIABLE_LEVERAGE) & (effective > _LEAST_EFFECTIVE_SHARE)
    columns = {
        "elpd": elpd - model.family.optimism,
        "weight": counts,
        "leverage": leverage,
        "reliable": reliable,
    }
    return pd.DataFrame(columns, rows.frame.index)


def _removal(
    model: FittedModel,
    cases: Scenarios,
    parameters: dict[str, Array],
    rows: Training,
    lone: list[Array],
) -> Removal:
    """`lone` says, for each grouping factor, which groups go when their one row does."""
    full = replace(Predictive.of(model, cases, rows.rows, rows.known), shared=parameters)
    rest, lone_variances = full.eta, np.zeros_like(full.eta.variances)
    if any(alone.any() for alone in lone):
        mean, own = LinearPredictor(model, MEAN), rows.rows[MEAN]
        pairs = zip(own.matrix.groups, lone, strict=True)
        groups = tuple(
            replace(part, codes=np.where(alone[part.codes], -2, part.codes)) for part, alone in pairs
        )
        unseen = replace(own, matrix=replace(own.matrix, groups=groups))
        rest, lone_variances = mean.within(cases, unseen, unseen=False), mean.unseen_variances(cases, unseen)
    return Removal(full, rest, lone_variances, rows.response, np.minimum(frequencies(rows), 1))


def _score(cavity: Predictive, removal: Removal, sound: Array, outcomes: Outcomes | None) -> Array:
    """(2, rows): the log score, and the share of the scenarios that stays effective after reweighting."""
    found, weights = np.empty((2, len(removal.y))), cavity.eta.weights[:, None]
    for rows, rule in cavity.blocks():
        block = cavity.take(rows)
        logs = log_integrand(block, removal.full.eta.take(rows), removal.y[rows], rule)
        peak = logs.max(axis=(0, 1))
        log_z = peak + np.log(block.average(rule, np.exp(logs - peak)))
        # A scenario whose cavity failed, however light, would otherwise take all the weight.
        floor = np.min(log_z, axis=0, where=sound[:, rows], initial=np.inf)
        log_z = np.maximum(log_z, np.minimum(floor, log_z.max(axis=0)))
        log_weights = np.log(weights) - removal.share[rows] * log_z
        log_weights -= logsumexp(log_weights, axis=0)
        score = logsumexp(log_weights + log_z, axis=0)
        if outcomes is not None:
            masses = block.cdf(rule, outcomes.upper[rows]) - block.cdf(rule, outcomes.lower[rows])
            mass = (np.exp(log_weights) * masses).sum(axis=0)
            # An outcome is one unit wide, so far out in a tail its density stands for its probability.
            score = np.where(mass > _LEAST_MASS, np.log(mass), score)
        found[:, rows] = score, 1 / np.nansum(np.exp(2 * log_weights) / weights, axis=0)
    return found
