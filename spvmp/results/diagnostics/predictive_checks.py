"""New responses, and posterior predictive checks (Gelman, Meng and Stern, 1996) of their spread and zeros.

The statistics are of randomised quantile residuals, so they mean the same in every family. At the true
parameters their distributions are known, and the fitted rows are judged against those at each draw. Other
rows had no part in the posterior, so they are judged against simulated responses.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, chdtr, ndtri

from spvmp.arguments import check_draws, generator
from spvmp.arrays import Array
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.draws import RowsByPlace, model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take, take_rows
from spvmp.results.averages.population import systematic_sample
from spvmp.results.comparison.loo import own_rows
from spvmp.results.diagnostics.residuals import PointFit, point_fit
from spvmp.results.effects import prediction

# A response is extreme if it is outside the central interval that leaves out this probability.
_EXTREME = 0.01
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 400, 4, 500_000
_MOST_FITTED = 1_000_000
_SIMULATIONS, _MOST_NEW = 1000, 2000
_AT_ONCE = 1 << 20


def simulate(model: FittedModel, n: int, data: Any, groups: Any, seed: Any) -> Array:
    rng, new = generator(seed), prediction.new_rows(model, data, groups, as_unseen=True)
    found = np.full((check_draws(n, len(new.complete)), len(new.complete)), np.nan)
    if new.complete.any():
        known, response = prediction.known_parts(model, data, new), model.design.response
        known |= response.reader.known(response, new.rows[MEAN].matrix)
        usable = np.all([np.isfinite(each) for each in known.values()], axis=0) & new.complete[new.complete]
        rows = {place: take_rows(each, usable) for place, each in enumerate(new.rows)}
        known = {name: each[usable] for name, each in known.items()}
        _fill(found, np.flatnonzero(new.complete)[usable], model, rows, known, rng)
    return found


def _fill(
    found: Array, places: Array, model: FittedModel, rows: RowsByPlace, known: dict[str, Array], rng: Any
) -> None:
    for draws in model_draws(model, len(found), rng, rows):
        for some in spans(len(places), _AT_ONCE // len(draws.places)):
            own = {place: take_rows(each, some) for place, each in rows.items()}
            given = draws.given(own, {name: each[some] for name, each in known.items()})
            responses = model.family.draw(rng, draws.predictor(MEAN, own[MEAN]), given)
            found[np.ix_(draws.places, places[some])] = responses.T


def table(model: FittedModel, data: Any, seed: Any) -> pd.DataFrame:
    rng, family = generator(seed), model.family
    try:
        rows, fitted = own_rows(model, data, None), True
    except SpvmpError:
        rows, fitted = model.observed(data), False
    total = max(round(frequencies(rows).sum()), 1)
    count = min(total, _MOST_FITTED if fitted else _MOST_NEW)
    if rows.weights is not None or count < total:
        rows = take(rows, systematic_sample(frequencies(rows), count))
    counts = family.discrete and not family.categories and (not family.binary or rows.trials is not None)
    names = ["dispersion", "extremes", *["zeros"] * (counts or 0 in family.atoms)]
    with np.errstate(all="ignore"):
        observed, expected, below, above = (_of_fitted if fitted else _of_new)(model, rows, rng)[
            :, : len(names)
        ]
    columns = {"observed": observed, "expected": expected, "tail_probability": 2 * np.minimum(below, above)}
    found = pd.DataFrame(columns, pd.Index(names, name="check")).clip(
        upper=pd.Series([np.inf, np.inf, 1], list(columns)), axis=1
    )
    share = f"{count:,} of the {total:,}" if count < total else f"the {total:,}"
    found.attrs["note"] = (
        f"Of {share} {'fitted' if fitted else 'new'} observations, given their groups' effects."
    )
    return found


def _statistics(fit: PointFit, rng: np.random.Generator) -> Array:
    """(3, columns) of a fit whose rows run down the first axis."""
    residuals = fit.quantile_residuals(rng)
    extremes = np.abs(residuals) > -ndtri(_EXTREME / 2)
    zeros = np.broadcast_to(fit.y == 0, residuals.shape)
    return np.array([(residuals**2).mean(axis=0), extremes.sum(axis=0), zeros.sum(axis=0)])


def _of_fitted(model: FittedModel, rows: Training, rng: np.random.Generator) -> Array:
    """(4, 3): the statistics, their expectations, and the chances of at most and of at least as much."""
    count, by_place, found = len(rows.response), dict(enumerate(rows.rows)), []
    for draws in model_draws(
        model, int(np.clip(_MOST_VALUES // count, _FEWEST_DRAWS, _MOST_DRAWS)), rng, by_place
    ):
        eta, given = draws.predictor(MEAN, by_place[MEAN]), draws.given(by_place, rows.known)
        fit = PointFit(model.family, rows.response[:, None], eta, given, model.predicted)
        dispersion, extremes, zeros = observed = _statistics(fit, rng)
        chances = model.family.cdf(np.zeros((1, 1)), eta, given)
        # The binomial with the same mean and variance stands for the number of zeros.
        mean, squares = np.maximum(chances.sum(axis=0), 1e-100), np.maximum((chances**2).sum(axis=0), 1e-210)
        lower = chdtr(count, count * dispersion)
        tails = [
            (lower, 1 - lower),
            _binomial_tails(extremes, count, _EXTREME),
            _binomial_tails(zeros, mean**2 / squares, squares / mean),
        ]
        expected = np.broadcast_arrays(1.0, count * _EXTREME, mean)
        found.append(np.array([observed, expected, *np.swapaxes(tails, 0, 1)]))
    return np.concatenate(found, axis=2).mean(axis=2)


def _binomial_tails(count: Array, size: Any, chance: Any) -> tuple[Array, Array]:
    def at_least(least: Array) -> Array:
        tail = betainc(np.maximum(least, 1), np.maximum(size - least + 1, 1e-12), np.minimum(chance, 1))
        return np.where(least < 1, 1.0, np.where(least >= size + 1, 0.0, tail))

    return 1 - at_least(count + 1), at_least(count)


def _of_new(model: FittedModel, rows: Training, rng: np.random.Generator) -> Array:
    fit, count = point_fit(model, rows), len(rows.response)
    given = {name: np.reshape(each, (-1, 1)) for name, each in fit.given.items()}
    fit = replace(fit, y=fit.y[:, None], eta=fit.eta[:, None], given=given)
    responses = np.empty((_SIMULATIONS, count))
    _fill(responses, np.arange(count), model, dict(enumerate(rows.rows)), rows.known, rng)
    exact = {name: each for name, each in given.items() if name not in model.family.bounds}
    observed, simulated = _statistics(fit, rng), _statistics(replace(fit, y=responses.T, given=exact), rng)
    tails = [
        (1 + side.sum(axis=1)) / (1 + _SIMULATIONS) for side in (simulated <= observed, simulated >= observed)
    ]
    return np.array([observed[:, 0], simulated.mean(axis=1), *tails])
