"""Ranking fits by their leave-one-out scores, on a scale that is fair to every family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError, warn
from spvmp.families import Family
from spvmp.posterior.fitted import FittedModel, frequencies
from spvmp.results.comparison import leave_group_out, loo
from spvmp.results.comparison.transformations import Transformation, common_column

# The share of doubtful rows from which the ranking itself is in doubt.
_MOST_UNRELIABLE = 0.1


def table(
    models: Mapping[Any, FittedModel], data: Any, weights: Any, group: str | None = None
) -> pd.DataFrame:
    rows = {name: loo.own_rows(model, data, weights) for name, model in models.items()}
    (first, reference), *others = rows.items()
    for name, other in others:
        if fault := _mismatch(reference, other):
            raise SpvmpError(f"{first!r} and {name!r} cannot be compared: {fault}")
    fits = list(zip(models.values(), rows.values(), strict=True))
    regrouped, log_slopes, scored_on = _common_scale(fits)
    if group is None:
        scores = [loo.scores(*fit, own) for fit, own in zip(fits, regrouped, strict=True)]
        counts, units = frequencies(reference), "rows"
    elif any(regrouped):
        raise SpvmpError(
            "With group=, the families must be all continuous, all of counts or all of successes. Leave out "
            "group= to score single rows on common outcomes."
        )
    else:
        labels = leave_group_out.labels_of(fits, group, data)
        scores = [leave_group_out.scores(*fit, labels) for fit in fits]
        counts, units = np.ones(len(scores[0])), "groups"
        codes = pd.factorize(labels, sort=True)[0]
        log_slopes = np.array([np.bincount(codes, frequencies(reference) * each) for each in log_slopes])
    pointwise = np.array([each["elpd"] for each in scores]) + log_slopes
    totals = pointwise @ counts
    gaps = pointwise - pointwise[np.argmax(totals)]
    found = pd.DataFrame(
        {
            "elpd": totals,
            "se": _standard_errors(pointwise, counts),
            "difference": gaps @ counts,
            "difference_se": _standard_errors(gaps, counts),
            "unreliable": [int((~each["reliable"]).sum()) for each in scores],
            "scored_on": scored_on,
        },
        pd.Index(list(models), name="fit", tupleize_cols=False),
    )
    for name, count in found["unreliable"].items():
        if count > _MOST_UNRELIABLE * len(counts):
            warn(
                f"The leave-one-out scores of {name!r} are in doubt on {count:,} of {len(counts):,} {units}, "
                "each of which largely decides its own fit. Check a close ranking by cross-validation."
            )
    return found.sort_values("elpd", ascending=False, kind="stable")


def _mismatch(one: Training, other: Training) -> str | None:
    """Why two fits' rows are not the same observations, if they are not."""
    advice = "Fit both to the same frame, after dropping the rows with a missing value in either's columns."
    if len(one.response) != len(other.response):
        return f"they use different rows ({len(one.response):,} and {len(other.response):,}). {advice}"
    if not (one.frame.index.equals(other.frame.index) or _same_values(one.frame, other.frame)):
        return f"they use different rows, or the rows in a different order. {advice}"
    for end in ("lower", "upper", "entry"):
        if not np.array_equal(one.known.get(end, np.inf), other.known.get(end, np.inf)):
            return "their times or their censoring differ. Give both the same Surv()."
    if not np.array_equal(frequencies(one), frequencies(other)):
        return "their weights differ. Fit both with the same weights."
    return None


def _same_values(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether the columns that two frames share agree, whatever their indexes."""
    return all(np.array_equal(one[name].to_numpy(), other[name].to_numpy()) for name in set(one) & set(other))


def _trials(rows: Training) -> Array:
    return np.ones(len(rows.response)) if rows.trials is None else rows.trials


def _common_scale(fits: list[tuple[FittedModel, Training]]) -> tuple[list[loo.Outcomes | None], Array, str]:
    """The outcomes to score each fit on, if not its own; what to add to its rows' scores; and their name."""
    families, maps = [model.family for model, _ in fits], _transformations(fits)
    log_slopes = np.zeros((len(fits), len(fits[0][1].response)))
    if len({each.name for each in families}) > 1 and not all(each.has_distribution for each in families):
        warn("A LogDensity's scores can stand beside another family's only if it includes all its constants.")
    if not any(each.discrete for each in families):
        on_atoms = np.array([np.isin(rows.response, model.family.atoms) for model, rows in fits])
        if (differ := (on_atoms != on_atoms[0]).any(axis=0)).any():
            raise SpvmpError(
                f"In {differ.sum():,} rows, such as those of exactly zero, one family gives the response a "
                "probability and another a density, which cannot be compared. Compare families that both "
                "allow for such values, such as tweedie and hurdle_gamma."
            )
        for k, each in enumerate(maps):
            log_slopes[k] = each.log_slopes(~on_atoms[k]) if each else 0.0
        name = next((f"densities of {each.column}" for each in maps if each), "densities")
        return [None] * len(fits), log_slopes, name
    outcomes, name = _common_outcomes(families, next(rows for model, rows in fits if model.family.discrete))
    # A family whose own outcomes are the common ones needs no regrouping.
    narrowest = any(each.binary for each in families)
    regrouped: list[loo.Outcomes | None] = []
    for family, each in zip(families, maps, strict=True):
        if each and family.discrete:
            raise SpvmpError(f"A family of counts can be compared only on {each.column} itself.")
        is_own = (family.discrete and family.binary == narrowest) or not family.has_distribution
        own = loo.Outcomes(*each.bounds(outcomes.lower, outcomes.upper)) if each else outcomes
        regrouped.append(None if is_own else own)
    return regrouped, log_slopes, name


def _transformations(fits: list[tuple[FittedModel, Training]]) -> list[Transformation | None]:
    """What each fit does to a column that they share, unless their responses are the same."""
    first = fits[0][1]
    if all(
        np.array_equal(rows.response, first.response) and np.array_equal(_trials(rows), _trials(first))
        for _, rows in fits
    ):
        return [None] * len(fits)
    column = common_column([model.design for model, _ in fits], [rows for _, rows in fits])
    if column is None:
        raise SpvmpError(
            "These fits cannot be compared: their responses differ, and are not functions of one column, "
            "as y and log(y) are. The rows must also be the same and in the same order."
        )
    maps = [Transformation(model.design, rows, column) for model, rows in fits]
    return [None if np.array_equal(each.original, each.rows.response) else each for each in maps]


def _common_outcomes(families: list[Family], rows: Training) -> tuple[loo.Outcomes, str]:
    """The whole numbers that every family can produce. Probability beyond either end counts for that end."""
    y, bounded = rows.response, any(family.binary for family in families)
    lower = np.where(y == 0, -np.inf, y - 0.5)
    upper = np.where(bounded & (y == _trials(rows)), np.inf, y + 0.5)
    name = "counts" if not bounded else "0 or 1" if rows.trials is None else "successes"
    return loo.Outcomes(lower, upper), name


def _standard_errors(pointwise: Array, counts: Array) -> Array:
    """Of each fit's total, taking the rows as a sample."""
    total = counts.sum()
    departures = pointwise - (pointwise @ counts / total)[:, None]
    return np.sqrt(departures**2 @ counts * total / max(total - 1, 1))
