"""Tables and draws of the fixed effects, the variance parameters and the groups' effects."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice, check_draws, check_flag, check_level, generator
from spvmp.arrays import Array
from spvmp.compiler.naming import prefix_of
from spvmp.design.records import GroupingFactor, PredictorDesign
from spvmp.errors import SpvmpError, warn
from spvmp.families import FamilyParameter
from spvmp.posterior.draws import ModelDraws, model_draws
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.linear_predictor import effect_rows
from spvmp.posterior.marginals import SUMMARIES, draw_summaries
from spvmp.posterior.scales import PredictionScale

_RATIO_LINKS = ("log", "logit", "cloglog")


def qualified(predictor: PredictorDesign, name: str) -> str:
    """A name that says which predictor it belongs to, unless that is the mean."""
    return prefix_of(predictor) + name


def names(model: FittedModel) -> list[str]:
    scalars = model.scalars
    fixed = model.fixed_effects[0]
    # A column may be called "sigma" or "shape".
    shown = [f"`{name}`" if name in (*scalars, *model.family.joint) else name for name in fixed]
    for place, parameter in _joint(model).items():
        shown[place] = parameter.name
    return [*shown, *scalars]


def _joint(model: FittedModel) -> dict[int, FamilyParameter]:
    """The family's parameters that are reported in place of their predictors' intercepts."""
    fixed, family = model.fixed_effects[0], model.family
    return {fixed.index(f"{name}: Intercept"): family.parameter(name) for name in family.joint}


def summaries(model: FittedModel, level: float, exponentiate: bool = False) -> Array:
    """(parameters, 4), in the order of `names`."""
    effects, fixed = model.fixed_effects[0], model.posterior.combinations(model.fixed_effects[1], {})
    parts = [fixed.summaries(level)]
    if exponentiate:
        ratios = np.array([not name.startswith("threshold[") for name in effects], bool)
        parts[0][ratios] = fixed.summaries(level, np.exp)[ratios]
    for place, parameter in _joint(model).items():
        parts[0][place] = fixed.summaries(level, parameter.link.inverse)[place]
    if model.scalars:
        parts.append(draw_summaries(np.stack(list(model.scalars.values())), level))
    return np.vstack(parts)


def table(model: FittedModel, level: float, exponentiate: bool = False) -> pd.DataFrame:
    link, response = model.family.link.name, model.design.response_name
    if check_flag("exponentiate", exponentiate) and not (
        link in _RATIO_LINKS or model.family.categories == "unordered" or response.startswith("log(")
    ):
        warn(
            f"Under the {link} link, the exponential of an effect on {response} is no ratio of odds, rates "
            "or "
            'hazards. Use comparisons(), with measure="ratio".'
        )
    found = summaries(model, level, exponentiate)
    return pd.DataFrame(found, pd.Index(names(model), name="parameter"), list(SUMMARIES))


def draws(model: FittedModel, n: int, seed: Any) -> pd.DataFrame:
    columns, rng = names(model), generator(seed)
    found = np.empty((check_draws(n, len(columns)), len(columns)))
    for chunk in model_draws(model, len(found), rng, {}):
        found[chunk.places] = values_at(chunk).T
    return pd.DataFrame(found, columns=columns)


def values_at(draws: ModelDraws) -> Array:
    """(parameters, draws), in the order of `names`."""
    model = draws.model
    fixed = model.fixed_effects[1] @ draws.shared
    for place, parameter in _joint(model).items():
        fixed[place] = parameter.link.inverse(fixed[place])
    return np.vstack([fixed, *(values[draws.picks] for values in model.scalars.values())])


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
    rows = effect_rows(
        model.design.predictors[place], factor, np.arange(factor.n_groups, dtype=np.int32), to_user
    )
    found = pd.DataFrame(
        PredictionScale(model, place).summaries({place: rows}, level), columns=list(SUMMARIES)
    )
    found.insert(0, "group", pd.Series(factor.labels).repeat(len(effects)).reset_index(drop=True))
    found.insert(1, "effect", effects * factor.n_groups)
    return found


def _reported_effects(factor: GroupingFactor) -> tuple[list[str], Array]:
    """The names, and the map from a group's internal effects. Spline coefficients mean nothing singly."""
    blocks = [block for block in factor.blocks if not block.spline]
    identity = np.eye(factor.width)
    to_user = np.vstack([identity[:0], *(block.to_user @ identity[block.columns] for block in blocks)])
    return [name for block in blocks for name in block.names], to_user
