"""Survival estimated with no model (Kaplan and Meier, 1958; Turnbull, 1976), beside a model's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_level
from spvmp.arrays import Array
from spvmp.design.data.frames import Table
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior import survival
from spvmp.posterior.draws import ModelDraws, RowsByPlace, model_draws
from spvmp.posterior.fitted import FittedModel, frequencies, take
from spvmp.posterior.marginals import SUMMARIES, draw_summaries
from spvmp.results.averages.population import systematic_sample
from spvmp.results.survival import curves

_MOST_LEVELS = 12
_STEPS, _DRAWS, _MOST_ROWS = 60, 500, 1500
_MOST_ITERATIONS, _TOLERANCE = 5000, 1e-7


@blas.serial()
def table(model: FittedModel, by: Any, data: Any, level: float) -> pd.DataFrame:
    """At each step of either curve, for each level of `by`: the `estimate`, and the model's summaries."""
    curves.check_model(model)
    check_level(level)
    rows, names, parts = (
        model.observed(data, model.weights_column),
        [by] if isinstance(by, str) else list(by or ()),
        [],
    )
    for labels, own in _subsets(rows, names):
        lower, upper, weights = own.known["lower"], own.known["upper"], frequencies(own)
        entries = own.known.get("entry", np.full(len(lower), -np.inf))
        if ((lower == upper) | np.isinf(upper)).all():
            steps, heights = product_limit(entries, lower, np.isfinite(upper), weights)
        else:
            steps, heights = self_consistent(lower, upper, weights)
        grid = np.linspace(float(model.design.response.state["first"]), own.response.max(), _STEPS + 1)
        times = np.union1d(grid, steps[steps <= grid[-1]])
        fitted = draw_summaries(_fitted(model, own, grid), level)
        columns = {name: np.interp(times, grid, each) for name, each in zip(SUMMARIES, fitted.T, strict=True)}
        estimate = np.append(1.0, heights)[steps.searchsorted(times, "right")]
        parts.append(pd.DataFrame({**labels, "time": times, "estimate": estimate, **columns}))
    found = pd.concat(parts, ignore_index=True)
    found.attrs = {"by": names, "durations": bool(model.design.response.state["durations"])}
    return found


def product_limit(entries: Array, times: Array, ended: Array, weights: Array) -> tuple[Array, Array]:
    """The times of the events, and the survival just after each."""
    steps, codes = np.unique(times[ended], return_inverse=True)
    at_risk = sum_at_risk(
        steps.searchsorted(entries, "right"), steps.searchsorted(times, "right"), weights, len(steps)
    )
    return steps, np.cumprod(np.maximum(1 - np.bincount(codes, weights[ended]) / at_risk, 0))


def sum_at_risk(first: Array, stop: Array, values: Array, count: int) -> Array:
    """At each of `count` steps, the sum over the rows that are at risk from step `first` to before `stop`."""
    changes = np.bincount(stop, values, count + 1) - np.bincount(first, values, count + 1)
    return np.cumsum(changes[::-1])[::-1][1:]


def self_consistent(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    """The same for any censoring. Each row's weight is shared among the upper bounds that it could lie at."""
    steps = np.unique(upper)
    stop = steps.searchsorted(upper, "right")
    first = np.minimum(steps.searchsorted(lower, "right"), stop - 1)
    masses = np.full(len(steps), 1 / len(steps))
    for _ in range(_MOST_ITERATIONS):
        below = np.append(0, np.cumsum(masses))
        shares = weights / weights.sum() / (below[stop] - below[first])
        masses = masses * sum_at_risk(first, stop, shares, len(steps))
        if np.abs(np.cumsum(masses) - below[1:]).max() < _TOLERANCE:
            break
    return steps, np.maximum(1 - np.cumsum(masses), 0)


def _subsets(rows: Training, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], Training]]:
    if not names:
        yield {}, rows
        return
    if clashing := {"time", "estimate", *SUMMARIES} & set(names):
        raise SpvmpError(f"The table has a column {clashing.pop()!r} of its own. Rename that variable.")
    groups = Table(rows.frame).select(names).reset_index(drop=True).groupby(list(names), observed=True)
    if len(groups) > _MOST_LEVELS:
        raise SpvmpError(
            f"by has {len(groups):,} levels, and at most {_MOST_LEVELS} can be shown. For a number, use "
            "survival() at chosen values."
        )
    for labels, own in groups:
        yield dict(zip(names, labels, strict=True)), take(rows, own.index.to_numpy())


def _fitted(model: FittedModel, rows: Training, grid: Array) -> Array:
    """(times, draws): what the model expects of the estimate.

    Without late entry that is the rows' mean survival. With it, each row counts only while it is at risk.
    """
    if len(rows.response) > _MOST_ROWS:
        rows = replace(take(rows, systematic_sample(frequencies(rows), _MOST_ROWS)), weights=None)
    by_place: RowsByPlace = dict(enumerate(rows.rows))
    found, weights = np.empty((len(grid), _DRAWS)), frequencies(rows)
    for draws in model_draws(model, _DRAWS, np.random.default_rng(0), by_place):
        if "entry" in rows.known:
            found[:, draws.places] = _while_at_risk(draws, rows, grid)
            continue
        eta, given = survival.conditions(draws, by_place)
        means = [weights @ survival.value_at(model, "survival", time, eta, given) for time in grid]
        found[:, draws.places] = np.array(means) / weights.sum()
    return found


def _while_at_risk(draws: ModelDraws, rows: Training, grid: Array) -> Array:
    """Over each step, the mean of the hazards of the rows, each weighted by its time at risk."""
    (eta, given), steps = (
        survival.conditions(draws, dict(enumerate(rows.rows))),
        np.zeros((len(grid), len(draws.places))),
    )
    before = survival.value_at(draws.model, "cumulative_hazard", grid[0], eta, given)
    for k in range(1, len(grid)):
        after = survival.value_at(draws.model, "cumulative_hazard", grid[k], eta, given)
        exposed = frequencies(rows) * np.ptp(
            np.clip([rows.known["entry"], rows.response], *grid[k - 1 : k + 1]), axis=0
        )
        steps[k], before = exposed @ (after - before) / (exposed.sum() or 1), after
    return np.exp(-np.cumsum(steps, axis=0))
