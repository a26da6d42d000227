"""Summaries and draws at new rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice, check_draws, check_level, generator, tails
from spvmp.arrays import Array
from spvmp.design.rows import NewRows, PredictorRows
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import blas, spans
from spvmp.posterior import predictive
from spvmp.posterior.draws import RowsByPlace, model_draws
from spvmp.posterior.fitted import FittedModel, take_rows
from spvmp.posterior.linear_predictor import LinearPredictor, chunks, has_unseen_group
from spvmp.posterior.marginals import SUMMARIES, draw_summaries
from spvmp.posterior.predictive import Predictive
from spvmp.posterior.scales import PredictionScale
from spvmp.results.effects.group_choice import GroupChoice, GroupIntegral, with_codes

# Enough scenarios to give a Gaussian's prediction interval its Student's t tails.
_CUTS = 15
# An average over the population of groups has no closed form. Its draws have a fixed seed.
_DRAWS, _AT_ONCE = 4000, 1 << 22
_COLUMNS = pd.Index(SUMMARIES)


def predict(
    model: FittedModel, data: Any, scale: str, groups: Any, interval: str, level: float
) -> pd.DataFrame:
    chosen = PredictionScale.named(model, scale)
    check_level(level)
    observation = check_choice("interval", interval, ("credible", "prediction")) == "prediction"
    if observation and scale != "response":
        raise SpvmpError(
            f'A new observation has no {scale} scale: use scale="response" or interval="credible".'
        )
    new = new_rows(model, data, groups, as_unseen=observation)
    if chosen.labels:
        return _by_category(chosen, new, groups, observation, level)
    places = np.flatnonzero(new.complete)
    found = np.full((len(new.complete), len(SUMMARIES)), np.nan)
    if observation:
        found[places] = _observations(model, new.rows, known_parts(model, data, new), level)
    else:
        found[places] = _summaries(chosen, new, groups, level)
    return pd.DataFrame(found, new.index, _COLUMNS.view(), copy=False)


def draws(model: FittedModel, data: Any, n: int, scale: str, groups: Any, seed: Any) -> Array:
    chosen = PredictionScale.named(model, scale)
    rng, new = generator(seed), new_rows(model, data, groups)
    shape = len(new.complete), *[len(chosen.labels or ())] * bool(chosen.labels)
    count = check_draws(n, math.prod(shape))
    if not new.complete.any():
        return np.full((count, *shape), np.nan)
    draw = _draw_average if _integrates(chosen, groups) else PredictionScale.draw
    drawn = np.moveaxis(draw(chosen, chosen.needed(new.rows), count, rng), -1, 0)
    if new.complete.all():
        return drawn
    found = np.full((count, *shape), np.nan)
    found[:, new.complete] = drawn
    return found


def _by_category(
    scale: PredictionScale, new: NewRows, groups: Any, observation: bool, level: float
) -> pd.DataFrame:
    """A row for each input row and category. A new observation is 1 for its category, and else 0."""
    labels = scale.labels or []
    found = np.full((len(new.complete), len(labels), len(SUMMARIES)), np.nan)
    own = _summaries(scale, new, False if observation else groups, level)
    if observation:
        p = own[..., 0]
        own = np.stack([p, np.sqrt(p * (1 - p)), *(tail > 1 - p for tail in tails(level))], axis=-1)
    found[new.complete] = own
    table = pd.DataFrame(found.reshape(-1, len(SUMMARIES)), new.index.repeat(len(labels)), _COLUMNS.view())
    table.insert(
        0, "category", pd.Categorical.from_codes(np.tile(np.arange(len(labels)), len(found)), labels)
    )
    return table


def new_rows(model: FittedModel, data: Any, groups: Any, as_unseen: bool = False) -> NewRows:
    """Under `groups="average"` the rows have no group or, `as_unseen`, each has a new one of its own."""
    choice = GroupChoice.of(model.design, groups)
    if data is None:
        training = model.kept_rows()
        if choice == GroupChoice.of(model.design, True):
            return NewRows(training.rows, np.ones(len(training.response), bool), training.frame.index)
        data = training.frame
    with blas.serial():
        new = choice.rows(data)
    if choice.averaged and as_unseen:
        codes = -2 - np.arange(new.complete.sum())
        return replace(new, rows=tuple(with_codes(each, codes) for each in new.rows))
    return new


def _integrates(scale: PredictionScale, groups: Any) -> bool:
    return GroupChoice.of(scale.model.design, groups).averaged and not scale.is_linear


def _summaries(scale: PredictionScale, new: NewRows, groups: Any, level: float) -> Array:
    rows, count = scale.needed(new.rows), int(new.complete.sum())
    if not (count and _integrates(scale, groups)):
        return scale.summaries(rows, level)
    if scale.labels:
        return np.stack([_summaries(each, new, groups, level) for each in scale.split()], axis=1)
    found = np.empty((count, len(SUMMARIES)))
    for some in spans(count, _AT_ONCE // _DRAWS):
        own = {place: take_rows(each, some) for place, each in rows.items()}
        found[some] = draw_summaries(_draw_average(scale, own, _DRAWS, np.random.default_rng(0)), level)
    return found


@blas.serial()
def _draw_average(scale: PredictionScale, rows: RowsByPlace, count: int, rng: np.random.Generator) -> Array:
    integral = GroupIntegral.of(scale, GroupChoice.of(scale.model.design, "average"), rows)
    drawn = [(each.places, integral.at(each, rows)) for each in model_draws(scale.model, count, rng, rows)]
    places, values = (np.concatenate(each, axis=-1) for each in zip(*drawn, strict=True))
    return values[..., np.argsort(places)]


def known_parts(model: FittedModel, data: Any, new: NewRows) -> dict[str, Array]:
    """Any trials, precision or standard error of each complete row."""
    known = model.design.known(model.kept_rows().frame if data is None else data)
    return {name: values[new.complete] for name, values in known.items()}


def _observations(
    model: FittedModel, rows: Sequence[PredictorRows], known: dict[str, Array], level: float
) -> Array:
    """(rows, 4) for new observations; as proportions of their trials, if they have any."""
    predictors = [LinearPredictor(model, place) for place in range(len(rows))]
    unseen = np.any([has_unseen_group(part) for part in rows], axis=0)
    usable = np.all([values > 0 for values in known.values()], axis=0)
    found = np.full((len(unseen), len(SUMMARIES)), np.nan)
    for new_group in np.unique(unseen):
        # Only the rows of unseen groups feel the uncertainty in the between-group variances.
        sds = [sds for each in predictors for sds in each.between_sds] if new_group else []
        cases = model.posterior.scenarios([*model.family_draws.values(), *sds], _CUTS, pooled=True)
        places = np.flatnonzero((unseen == new_group) & usable)
        for some in (places[span] for span in chunks(len(places))):
            own = {name: values[some] for name, values in known.items()}
            block = Predictive.of(model, cases, [take_rows(each, some) for each in rows], own)
            found[some] = predictive.summaries(block, level)
    return found / known["trials"][:, None] if "trials" in known else found
