"""Summaries and draws at new rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice, check_draws, check_flag, check_level, generator, tails
from spvmp.arrays import Array
from spvmp.design.rows import NewRows, PredictorRows
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior import predictive
from spvmp.posterior.fitted import FittedModel, take_rows
from spvmp.posterior.linear_predictor import LinearPredictor, chunks, has_unseen_group
from spvmp.posterior.marginals import SUMMARIES
from spvmp.posterior.predictive import Predictive
from spvmp.posterior.scales import PredictionScale

# Enough scenarios to give a Gaussian's prediction interval its Student's t tails.
_CUTS = 15
_COLUMNS = pd.Index(SUMMARIES)


def predict(
    model: FittedModel, data: Any, scale: str, groups: bool, interval: str, level: float
) -> pd.DataFrame:
    chosen = PredictionScale.named(model, scale)
    check_level(level)
    observation = check_choice("interval", interval, ("credible", "prediction")) == "prediction"
    if observation and scale != "response":
        raise SpvmpError(
            f'A new observation has no {scale} scale: use scale="response" or interval="credible".'
        )
    new = _new_rows(model, data, groups)
    if chosen.labels:
        return _by_category(chosen, new, observation, level)
    places = np.flatnonzero(new.complete)
    found = np.full((len(new.complete), len(SUMMARIES)), np.nan)
    if observation:
        found[places] = _observations(model, new.rows, _known(model, data, new), level)
    else:
        found[places] = chosen.summaries(chosen.needed(new.rows), level)
    return pd.DataFrame(found, new.index, _COLUMNS.view(), copy=False)


def draws(model: FittedModel, data: Any, n: int, scale: str, groups: bool, seed: Any) -> Array:
    chosen = PredictionScale.named(model, scale)
    rng, new = generator(seed), _new_rows(model, data, groups)
    shape = len(new.complete), *[len(chosen.labels or ())] * bool(chosen.labels)
    count = check_draws(n, math.prod(shape))
    drawn = (
        np.moveaxis(chosen.draw(chosen.needed(new.rows), count, rng), -1, 0) if new.complete.any() else np.nan
    )
    if isinstance(drawn, np.ndarray) and new.complete.all():
        return drawn
    found = np.full((count, *shape), np.nan)
    found[:, new.complete] = drawn
    return found


def _by_category(scale: PredictionScale, new: NewRows, observation: bool, level: float) -> pd.DataFrame:
    """A row for each input row and category. A new observation is 1 for its category, and else 0."""
    labels = scale.labels or []
    found = np.full((len(new.complete), len(labels), len(SUMMARIES)), np.nan)
    own = np.stack([each.summaries(each.needed(new.rows), level) for each in scale.split()], axis=1)
    if observation:
        p = own[..., 0]
        own = np.stack([p, np.sqrt(p * (1 - p)), *(tail > 1 - p for tail in tails(level))], axis=-1)
    found[new.complete] = own
    table = pd.DataFrame(found.reshape(-1, len(SUMMARIES)), new.index.repeat(len(labels)), _COLUMNS.view())
    table.insert(
        0, "category", pd.Categorical.from_codes(np.tile(np.arange(len(labels)), len(found)), labels)
    )
    return table


def _new_rows(model: FittedModel, data: Any, groups: bool) -> NewRows:
    groups = check_flag("groups", groups)
    if data is None:
        training = model.kept_rows()
        if groups:
            return NewRows(training.rows, np.ones(len(training.response), bool), training.frame.index)
        data = training.frame
    with blas.serial():
        return model.design.rows(data, groups=groups)


def _known(model: FittedModel, data: Any, new: NewRows) -> dict[str, Array]:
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
