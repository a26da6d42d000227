"""Tables and draws of the fixed effects, the variance parameters and the groups' effects."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice, check_draws, check_level, generator
from spvmp.arrays import Array
from spvmp.design.records import GroupingFactor, PredictorDesign
from spvmp.errors import SpvmpError
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.linear_predictor import chunks, draw_labels
from spvmp.posterior.marginals import SUMMARIES, NormalMixture, draw_summaries, linear_mixture


def qualified(predictor: PredictorDesign, name: str) -> str:
    """A name that says which predictor it belongs to, unless that is the mean."""
    return name if predictor.name == "mean" else f"{predictor.name}: {name}"


def names(model: FittedModel) -> list[str]:
    scalars = model.posterior.scalars
    fixed = [qualified(each, name) for each in model.design.predictors for name in each.fixed_names]
    # A column may be called "sigma" or "shape".
    return [*(f"`{name}`" if name in scalars else name for name in fixed), *scalars]


def summaries(model: FittedModel, level: float) -> Array:
    """(parameters, 4), in the order of `names`."""
    posterior = model.posterior
    parts = [
        linear_mixture(posterior.weights, fitted.mean, fitted.covariance, design.fixed_map).summaries(level)
        for design, fitted in zip(model.design.predictors, posterior.predictors, strict=True)
    ]
    if posterior.scalars:
        parts.append(draw_summaries(np.stack(list(posterior.scalars.values())), level))
    return np.vstack(parts)


def table(model: FittedModel, level: float) -> pd.DataFrame:
    return pd.DataFrame(summaries(model, level), pd.Index(names(model), name="parameter"), list(SUMMARIES))


def draws(model: FittedModel, n: int, seed: Any) -> pd.DataFrame:
    columns, rng = names(model), generator(seed)
    width = sum(fitted.mean.shape[1] for fitted in model.posterior.predictors) + len(columns)
    picks = draw_labels(model, check_draws(n, width), rng)
    parts = [
        fitted.draw_shared(model.posterior.labels[picks], rng) @ design.fixed_map.T
        for design, fitted in zip(model.design.predictors, model.posterior.predictors, strict=True)
    ]
    parts += [values[picks, None] for values in model.posterior.scalars.values()]
    return pd.DataFrame(np.hstack(parts), columns=columns)


def groupings(model: FittedModel) -> dict[str, tuple[int, int]]:
    """For each grouping factor by name, the places of its predictor and of it within that."""
    return {
        qualified(predictor, factor.name): (place, number)
        for place, predictor in enumerate(model.design.predictors)
        for number, factor in enumerate(predictor.factors)
    }


def group_effects(model: FittedModel, group: str | None, level: float) -> pd.DataFrame:
    check_level(level)
    known = groupings(model)
    if not known:
        raise SpvmpError("This model has no group terms, such as (1 | id).")
    only = next(iter(known)) if len(known) == 1 else None
    place, number = known[check_choice("group", only if group is None else group, known)]
    factor = model.design.predictors[place].factors[number]
    effects, to_user = _reported_effects(factor)
    means, covariances = model.posterior.predictors[place].group_moments(number)
    parts = []
    for some in chunks(model, factor.n_groups):
        centres = means[:, some] @ to_user.T
        variances = ((to_user @ covariances[:, some]) * to_user).sum(axis=-1)
        flat = (moment.reshape(len(means), -1) for moment in (centres, np.maximum(variances, 0)))
        parts.append(NormalMixture(model.posterior.weights, *flat).summaries(level))
    found = pd.DataFrame(np.vstack(parts), columns=list(SUMMARIES))
    found.insert(0, "group", pd.Series(factor.labels).repeat(len(effects)).reset_index(drop=True))
    found.insert(1, "effect", effects * factor.n_groups)
    return found


def _reported_effects(factor: GroupingFactor) -> tuple[list[str], Array]:
    """The names, and the map from a group's internal effects. Spline coefficients mean nothing singly."""
    blocks = [block for block in factor.blocks if not block.spline]
    identity = np.eye(factor.width)
    to_user = np.vstack([identity[:0], *(block.to_user @ identity[block.columns] for block in blocks)])
    return [name for block in blocks for name in block.names], to_user
