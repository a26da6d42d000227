"""Survival and hazard curves with their bands."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import brief, check_choice, check_draws, check_level
from spvmp.arrays import Array
from spvmp.design.data.values import Labels, kind_of, read_column
from spvmp.errors import SpvmpError
from spvmp.families.survival import Censoring
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior import survival
from spvmp.posterior.draws import ModelDraws, RowsByPlace
from spvmp.posterior.fitted import MEAN, FittedModel
from spvmp.posterior.marginals import SUMMARIES
from spvmp.results.effects import prediction
from spvmp.results.effects.group_choice import GroupChoice, GroupIntegral

_POINTS = 50


def check_model(model: FittedModel) -> None:
    if not isinstance(model.family, Censoring):
        raise SpvmpError(
            f"This needs a time to an event, as in Surv(time, status) ~ x, but the response is "
            f"{model.design.response_name}."
        )


@blas.serial()
def table(
    model: FittedModel, data: Any, times: Any, quantity: str, groups: Any, level: float
) -> pd.DataFrame:
    check_model(model)
    check_choice("scale", quantity, survival.AT_TIMES)
    check_level(level)
    new, (shown, numbers) = prediction.new_rows(model, data, groups), read_times(model, times, quantity)
    check_draws(len(numbers), len(SUMMARIES) * len(new.complete))
    rows, choice = dict(enumerate(new.rows)), GroupChoice.of(model.design, groups)
    if choice.averaged and quantity == "hazard":
        raise SpvmpError(
            "The population's hazard is no average of its groups' hazards. Ask for their survival."
        )
    scales = [
        survival.SurvivalScale(model, MEAN, None, True, quantity=quantity, time=each) for each in numbers
    ]
    integral = GroupIntegral.of(scales[0], choice, rows)

    def values(draws: ModelDraws, own: RowsByPlace) -> Iterator[Array]:
        if integral.places:
            return (replace(integral, scale=each).at(draws, own) for each in scales)
        eta, given = survival.conditions(draws, own)
        return (survival.value_at(model, quantity, time, eta, given) for time in numbers)

    found = np.full((len(new.complete), len(numbers), len(SUMMARIES)), np.nan)
    found[new.complete] = survival.summaries_by_draws(model, rows, values, len(numbers), level)
    result = pd.DataFrame(found.reshape(-1, len(SUMMARIES)), new.index.repeat(len(numbers)), list(SUMMARIES))
    result.insert(0, "time", np.tile(shown, len(found)))
    return result


def read_times(model: FittedModel, times: Any, quantity: str) -> tuple[Array, Array]:
    """The times as the table shows them, and as numbers."""
    state = model.design.response.state
    if times is None:
        numbers = np.linspace(float(state["first"]), survival.last_time(model), _POINTS + 1)[
            quantity == "hazard" :
        ]
        return as_fitted(model, numbers), numbers
    listed = times if np.ndim(times) or isinstance(times, range) else [times]
    values, missing = read_column(pd.Series(list(listed) if np.ndim(listed) == 1 else []), "times")
    if isinstance(values, Labels) or kind_of(values) == "date" or not len(values):
        raise SpvmpError(f"times must be a list of numbers or of durations, not {brief(times)}.")
    if kind_of(values) == "duration" and not state["durations"]:
        raise SpvmpError("The model's times were numbers, of no known unit. Give times in the same unit.")
    numbers = model.design.scope.days(values) if kind_of(values) == "duration" else values.astype(float)
    survival.check_times(model, np.where(missing, np.nan, numbers))
    return values, numbers


def as_fitted(model: FittedModel, numbers: Array) -> Array:
    """Times as durations, if the model's were."""
    return pd.to_timedelta(numbers, "D").to_numpy() if model.design.response.state["durations"] else numbers
