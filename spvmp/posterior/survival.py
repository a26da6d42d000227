"""The scales of a time to an event: its survival, hazard, median and restricted mean."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spvmp.arguments import check_choice
from spvmp.arrays import Array
from spvmp.design.responses import strata
from spvmp.design.rows import PredictorRows
from spvmp.distributions.quadrature import Given
from spvmp.errors import SpvmpError, warn
from spvmp.families.survival import Censoring, Cox
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.sparse_rows import SparseRows
from spvmp.posterior.draws import ModelDraws, RowsByPlace, model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, take_rows
from spvmp.posterior.marginals import draw_summaries
from spvmp.posterior.scales import PredictionScale, further_scale

AT_TIMES = "survival", "hazard", "cumulative_hazard", "restricted_mean"

# A restricted mean is integrated by Gauss's rule in the square root of time, which resolves early events.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_SHARES, _WIDTHS = (_NODES + 1) ** 2 / 4, _WEIGHTS * (_NODES + 1) / 2
# The share of draws from which an extrapolated median reaches the end of a 95% interval.
_BEYOND = 0.025
_DRAWS, _AT_ONCE, _FEWEST_ROWS = 2000, 1 << 20, 8
# Up to so many groups are drawn apart, so that a row's summaries do not depend on the other rows.
_MOST_APART = 50


@dataclass(frozen=True)
class SurvivalScale(PredictionScale):
    """The "median", or one of the quantities that are `AT_TIMES`."""

    quantity: str = "median"
    time: float = 0.0

    def at(self, draws: ModelDraws, rows: RowsByPlace) -> Array:
        eta, given = conditions(draws, rows)
        if self.quantity != "median":
            return value_at(self.model, self.quantity, self.time, eta, given)
        with np.errstate(over="ignore"):
            medians = self.model.family.quantile(0.5, eta, given)
        if ((medians > _horizon(self.model)).mean(axis=1) > _BEYOND).any():
            warn(_extrapolated(self.model, "Some medians may lie", ' Use scale="restricted_mean" instead.'))
        return medians

    def summaries(self, rows: RowsByPlace, level: float) -> Array:
        return summaries_by_draws(self.model, rows, lambda draws, own: [self.at(draws, own)], 1, level)[:, 0]


@dataclass(frozen=True)
class RelativeHazard(PredictionScale):
    """Against the average row of the same stratum, as the baseline's level is arbitrary."""

    def needed(self, rows: Sequence[PredictorRows]) -> RowsByPlace:
        design, matrix = self.model.design, rows[MEAN].matrix
        size = design.bases[MEAN].shared.size
        means = strata.mean_rows(design.response, design.bases[MEAN])[
            strata.codes(design.response, matrix), :size
        ]
        columns = np.hstack([matrix.columns, np.broadcast_to(np.arange(size, dtype=np.int32), means.shape)])
        centred = SparseRows(columns, np.hstack([matrix.values, -means]), matrix.groups)
        return {MEAN: replace(rows[MEAN], matrix=centred)}


@further_scale.register
def _of_times(family: Censoring, model: FittedModel, name: Any) -> PredictionScale | None:
    if isinstance(family, Cox) and name in ("link", "response"):
        return RelativeHazard(model, MEAN, None if name == "link" else np.exp)
    if name == "median":
        return SurvivalScale(model, MEAN, composite=True)
    if name == "restricted_mean":
        return SurvivalScale(model, MEAN, composite=True, quantity=name, time=last_time(model))
    written = (
        re.fullmatch(r"(\w+)\(\s*(-?\d+\.?\d*(?:e[-+]?\d+)?)\s*\)", name) if isinstance(name, str) else None
    )
    if written and written[1] in AT_TIMES:
        check_times(model, np.array([time := float(written[2])]))
        return SurvivalScale(model, MEAN, composite=True, quantity=written[1], time=time)
    if name in AT_TIMES or name in [f"{each}(t)" for each in AT_TIMES]:
        raise SpvmpError(f'That scale needs a time, as in scale="{name.partition("(")[0]}(365)".')
    timed = [f"{each}(t)" for each in AT_TIMES]
    check_choice("scale", name, ["response", "link", *model.predicted, "median", "restricted_mean", *timed])
    return None


def last_time(model: FittedModel) -> float:
    return float(model.design.response.state["last"])


def check_times(model: FittedModel, times: Array) -> None:
    if not np.isfinite(times).all() or (model.design.response.state["positive"] and (times < 0).any()):
        raise SpvmpError("Times must be finite, and not negative.")
    if (times > _horizon(model)).any():
        warn(_extrapolated(model, "Some times lie", ""))


def conditions(draws: ModelDraws, rows: RowsByPlace) -> tuple[Array, Given]:
    """The first predictor, and all else that the family is given, as (rows, draws)."""
    response = draws.model.design.response
    return draws.predictor(MEAN, rows[MEAN]), draws.given(
        rows, response.reader.known(response, rows[MEAN].matrix)
    )


def value_at(model: FittedModel, quantity: str, time: float, eta: Array, given: Given) -> Array:
    family, y = model.family, np.array(time)
    assert isinstance(family, Censoring)
    if quantity == "hazard":
        return family.hazard(y, eta, given)
    if quantity == "restricted_mean":
        pairs = zip(time * _SHARES, time * _WIDTHS, strict=True)
        return sum((width * value_at(model, "survival", node, eta, given) for node, width in pairs), 0 * eta)
    cumulative = family.cumulative_hazard(y, eta, given)
    return np.exp(-cumulative) if quantity == "survival" else cumulative


def summaries_by_draws(
    model: FittedModel,
    rows: RowsByPlace,
    values: Callable[[ModelDraws, RowsByPlace], Iterable[Array]],
    count: int,
    level: float,
) -> Array:
    """(rows, count, 4), of the `count` arrays (rows, draws) that `values` gives. The seed is fixed."""
    found = np.empty((len(rows[MEAN].matrix), count, 4))
    for some in _batches(rows, max(_AT_ONCE // (_DRAWS * count), _FEWEST_ROWS)):
        own = {place: take_rows(each, some) for place, each in rows.items()}
        drawn = np.empty((len(own[MEAN].matrix), count, _DRAWS))
        start = 0
        for draws in model_draws(model, _DRAWS, np.random.default_rng(0), own):
            places = slice(start, start := start + len(draws.places))
            for k, each in enumerate(values(draws, own)):
                drawn[:, k, places] = each
        with np.errstate(invalid="ignore", over="ignore"):
            found[some] = draw_summaries(drawn.reshape(-1, _DRAWS), level).reshape(-1, count, 4)
    return found


def _batches(rows: RowsByPlace, size: int) -> list[Array]:
    count = len(rows[MEAN].matrix)
    codes = [np.zeros(count, int), *(part.codes for each in rows.values() for part in each.matrix.groups)]
    kinds = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
    kinds *= kinds.max(initial=0) < _MOST_APART
    apart = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [places[some] for places in apart for some in spans(len(places), size)]


def _horizon(model: FittedModel) -> float:
    """A parametric family is meant to extrapolate, and its bands widen as it does."""
    return last_time(model) if isinstance(model.family, Cox) else np.inf


def _extrapolated(model: FittedModel, subject: str, advice: str) -> str:
    return (
        f"{subject} beyond {last_time(model):.6g}, the last time in the data. The baseline hazard is only "
        f"continued there, which the data cannot confirm.{advice}"
    )
