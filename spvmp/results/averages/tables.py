"""Marginal means, comparisons and slopes, as tables."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from spvmp.arguments import brief, check_choice, check_flag, check_level
from spvmp.arrays import Array
from spvmp.errors import SpvmpError, warn
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.marginals import SUMMARIES, draw_summaries
from spvmp.posterior.protocol import Marginal
from spvmp.results.averages.averaging import Averages
from spvmp.results.averages.population import Averaging, Population, population
from spvmp.results.effects import axes, bands, curves, grids
from spvmp.results.effects.expressions import Expressions

# Each measure's value under no effect, the inverse link that makes it a difference, and its name in words.
_MEASURES = {
    "difference": (0.0, None, "level minus versus"),
    "ratio": (1.0, np.exp, "level over versus"),
    "odds_ratio": (1.0, expit, "the odds at level over those at versus"),
}
_MOST_PAIRS = 20_000
_MOST_VALUES, _FEWEST_DRAWS = 10_000_000, 1000
# The normal scores at which a marginal's quantiles are read, to find the probability above zero.
_SCORES = np.array([0.3, 0.8, 1.3, 1.7, 2.0, 2.3, 2.7, 3.2, 4.0, 5.0, 6.0])
_DOUBTFUL_SIGN = 0.005


def marginal_means(model: FittedModel, asked: Averaging, level: float) -> pd.DataFrame:
    check_level(level)
    return _each_cell(population(model, asked), level, "")


def slopes(model: FittedModel, variable: str, asked: Averaging, level: float) -> pd.DataFrame:
    check_level(level)
    design = model.design
    found = population(model, asked, along=check_choice("variable", variable, design.variables))
    expressions, row = Expressions.of_model(design, found.choice.names), found.frame.iloc[0].to_dict()
    own = expressions.reading(variable)
    if all(own.is_factor(node, found.frame.iloc[:1]) for node in own.nodes) or axes.has_codes(
        own, variable, row
    ):
        warn(f"{variable} acts only in steps, so its slope is zero. Use comparisons({variable!r}) instead.")
    unit = "unit" if design.variables[variable].kind == "number" else "day"
    table = _each_cell(found, level, f"The slope for each {unit} of {variable}.")
    table.attrs["variable"] = variable
    return table


def _each_cell(found: Population, level: float, lead: str) -> pd.DataFrame:
    averages = Averages.of(found)
    with np.errstate(over="ignore", invalid="ignore"):
        if marginals := averages.form and averages.form.marginals():
            values = np.vstack([each.summaries(level, averages.outer) for each in marginals])
        else:
            values = draw_summaries(averages.draws(), level)
    return _table(
        averages, {}, np.arange(len(found.cells)), dict(zip(SUMMARIES, values.T, strict=True)), lead
    )


def comparisons(
    model: FittedModel,
    variable: str,
    asked: Averaging,
    pairs: Any,
    measure: str,
    simultaneous: bool,
    level: float,
) -> pd.DataFrame:
    null, inverse, words = _MEASURES[check_choice("measure", measure, _MEASURES)]
    check_flag("simultaneous", simultaneous)
    check_level(level)
    if inverse is not None and asked.scale == "link" and model.family.link.name != "identity":
        raise SpvmpError(f'A {measure} compares means, not their links. Use scale="response".')
    found = population(model, asked, compared=check_choice("variable", variable, model.design.variables))
    levels = pd.Index(found.cells[variable].unique())
    if len(found.cells) % len(levels) or not (found.cells[variable].iloc[: len(levels)] == levels).all():
        raise SpvmpError(f"at gives a value of {variable} twice.")
    starts = np.arange(0, len(found.cells), len(levels))
    chosen = _pairs(model, variable, levels, pairs, len(starts))
    cells = (starts[:, None, None] + chosen).reshape(-1, 2).T
    averages = Averages.of(found)
    count = len(averages.labels or [0])
    first, second = (count * cells[..., None] + np.arange(count)).reshape(2, -1)

    form = averages.form if averages.outer is inverse else None
    marginals = form and form.differences(first, second).marginals()
    outer = None if inverse is None else np.exp
    with np.errstate(all="ignore"):
        draws = _compared(averages, first, second, measure) if simultaneous or not marginals else np.empty(0)
        if marginals:
            values = np.vstack([each.summaries(level, outer) for each in marginals])
            above = np.concatenate([_probability_above_zero(each) for each in marginals])
        else:
            values, above = draw_summaries(draws, level), (draws > null).mean(axis=1)
        if simultaneous and len(values) > 1:
            logs = outer is not None and (draws > 0).all()
            band = bands.simultaneous_band((np.log(draws) if logs else draws)[None], level)
            lower, upper = np.exp(band) if logs else band
            values[:, 2], values[:, 3] = np.fmin(values[:, 2], lower), np.fmax(values[:, 3], upper)
    lead = f"For {variable}, {words}." + " The intervals hold for the whole table at once." * simultaneous
    sides = {
        name: levels[np.tile(side, len(starts))]
        for name, side in zip(("level", "versus"), chosen.T, strict=True)
    }
    results = dict(zip(SUMMARIES, values.T, strict=True)) | {"probability": above}
    table = _table(averages, sides, cells[0], results, lead)
    table.attrs |= {"variable": variable, "no_effect": null}
    return table


def _pairs(model: FittedModel, variable: str, levels: pd.Index, pairs: Any, repeats: int) -> Array:
    """(pairs, 2): the places of each level and of the one that it is compared with."""
    count = len(levels)
    if count < 2:
        raise SpvmpError(f"A comparison needs two values of {variable}, and at gives one.")
    if not isinstance(pairs, str):
        return _listed_pairs(model, variable, levels, pairs)
    check_choice("pairs", pairs, ("all", "reference", "consecutive"))
    if pairs == "all" and (total := repeats * count * (count - 1) // 2) > _MOST_PAIRS:
        raise SpvmpError(
            f"There are {total:,} pairs, and the limit is {_MOST_PAIRS:,}. Choose some levels with at=, or "
            'use pairs="reference".'
        )
    if pairs == "reference":
        return np.array([(later, 0) for later in range(1, count)])
    return np.array(list(combinations(range(count), 2) if pairs == "all" else pairwise(range(count))))[
        :, ::-1
    ]


def _listed_pairs(model: FittedModel, variable: str, levels: pd.Index, pairs: Any) -> Array:
    listed = isinstance(pairs, Sequence) and all(isinstance(each, list | tuple) for each in pairs)
    if not (listed and pairs and all(len(each) == 2 for each in pairs)):
        raise SpvmpError(
            'pairs must be "all", "reference", "consecutive" or a list of (level, versus), such as '
            f'[("b", "a")], not {brief(pairs)}.'
        )
    values = grids.values_of(model.design.variables[variable], [each for pair in pairs for each in pair])
    places = levels.get_indexer(values)
    if (places < 0).any():
        known = ", ".join(map(grids.written, levels[:20]))
        raise SpvmpError(
            f"pairs names {values[places.argmin()]!r}, but the values of {variable} are {known}."
        )
    return places.reshape(-1, 2)


def _compared(averages: Averages, first: Array, second: Array, measure: str) -> Array:
    draws = averages.draws()[:, : max(_MOST_VALUES // len(first), _FEWEST_DRAWS)]
    if measure == "difference":
        return draws[first] - draws[second]
    if measure == "odds_ratio":
        family, scale = averages.population.scale.model.family, averages.population.scale
        counts = scale.place == 0 and family.link.name == "log" and not family.binary
        if counts or ((draws < 0) | (draws > 1)).mean() > _DOUBTFUL_SIGN:
            raise SpvmpError('Only a probability has odds, and these means are not. Use measure="ratio".')
        draws = np.clip(draws, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
        draws = draws / (1 - draws)
    elif (np.abs(np.sign(draws[np.unique(second)]).mean(axis=1)) < 1 - 2 * _DOUBTFUL_SIGN).any():
        warn('A ratio here divides by a mean that may be zero, so it is unstable. Use measure="difference".')
    return draws[first] / draws[second]


def _probability_above_zero(marginal: Marginal) -> Array:
    """Quantiles are nearly straight in their normal scores, so a few of them give the cdf."""
    ends = np.array([marginal.summaries(2 * ndtr(score) - 1)[:, 2:] for score in _SCORES])
    quantiles, scores = np.vstack([ends[::-1, :, 0], ends[:, :, 1]]).T, np.append(-_SCORES[::-1], _SCORES)
    return ndtr(
        [-np.interp(0, each, scores, -np.inf, np.inf) if each.any() else -np.inf for each in quantiles]
    )


def _table(
    averages: Averages, sides: dict[str, Any], cells: Array, results: dict[str, Array], lead: str
) -> pd.DataFrame:
    """The `sides` of any comparisons, the cells' columns, any categories, and then the results."""
    found, labels = averages.population, averages.labels
    taken = [*sides, *results, *["category"] * bool(labels)]
    renamed = curves.aliases(found.choice.design, found.splits, taken)
    columns = sides | {renamed.get(name, name): found.cells[name].array.take(cells) for name in found.splits}
    table = pd.DataFrame(columns, range(len(cells)))
    if labels:
        table = table.merge(pd.DataFrame({"category": pd.Categorical(labels, labels)}), how="cross")
    table = table.assign(**results)
    slack = 1e-9 * table["mean"].abs()
    if (
        not table["mean"].between(table["lower"] - slack, table["upper"] + slack).all()
        and (table["sd"] > table["upper"] - table["lower"]).any()
    ):
        warn(
            "Some of these have so long a tail that their mean and sd say little. Report the intervals, or "
            "tighten the priors."
        )
    moved = (f"The variable {name} is in the column {new}." for name, new in renamed.items())
    table.attrs = {
        "by": tuple(renamed.get(name, name) for name in found.splits) + ("category",) * bool(labels),
        "renamed": renamed,
        "note": " ".join(filter(None, [lead, found.note, *moved])),
    }
    return table
