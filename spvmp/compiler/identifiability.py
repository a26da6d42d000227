"""Warnings about a model and its rows that can be given before it is fitted."""

from collections.abc import Iterator
from itertools import combinations

from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.stacking import Stacking
from spvmp.design import Design
from spvmp.design.records import GroupingFactor
from spvmp.families import Family

# Weights that average within this factor of 1 leave the amount of information about right.
_RESCALING = 1.5
# In smaller groups a parameter's own effects are too uncertain to be taken as normal.
_FEWEST_ROWS = 3


def warnings(design: Design, data_summary: DataSummary, family: Family) -> tuple[str, ...]:
    found = (
        *_weights(data_summary, family),
        *_single_trials(data_summary, family),
        *_lone_rows(design, data_summary, family),
        *_repeated_groupings(design, data_summary),
        *_thin_groups(design, data_summary),
    )
    return tuple(dict.fromkeys(found))


def _weights(data_summary: DataSummary, family: Family) -> Iterator[str]:
    total, n_rows = data_summary.moments.count, data_summary.n_rows
    if data_summary.fractional and not (family.discrete and 1 / _RESCALING < total / n_rows < _RESCALING):
        yield (
            f"Some weights are not whole numbers, but weights are frequencies: these {n_rows:,} rows count "
            f"as {total:,.6g} observations. They are neither precision weights, as in lm, nor survey "
            "weights. "
            + (
                "To keep the sample size, divide them by their mean."
                if not family.takes_precision
                else "For rows of unequal precision, use precision= in their place."
            )
        )


def _single_trials(data_summary: DataSummary, family: Family) -> Iterator[str]:
    if family.takes_trials and family.parameters and data_summary.moments.trials == 1:
        yield (
            f"Every row has one trial, which says nothing of {family.parameters[0]}. Write "
            'cbind(successes, failures) for each cluster of trials, or use family="logistic".'
        )


def _lone_rows(design: Design, data_summary: DataSummary, family: Family) -> Iterator[str]:
    """One effect for each row is extra noise, which only counts with a fixed variance can reveal."""
    if not (family.parameters or (family.binary and data_summary.moments.trials == 1)):
        return
    for factor in design.predictors[0].factors:
        if factor.n_groups == data_summary.n_rows and "Intercept" in _effects(factor):
            why = (
                f"it can hardly be told from {family.parameters[0]}"
                if family.parameters
                else "0s and 1s cannot show it"
            )
            yield (
                f"Every group of {factor.name} has one row, so the prior decides the variance between "
                f"groups: {why}. Drop the term, or group by a column whose values repeat."
            )


def _repeated_groupings(design: Design, data_summary: DataSummary) -> Iterator[str]:
    stacking = Stacking(design.predictors)
    for place, predictor in enumerate(design.predictors):
        for (a, first), (b, second) in combinations(
            enumerate(predictor.factors, stacking.first_factor(place)), 2
        ):
            alike = first.n_groups == second.n_groups and _effects(first) & _effects(second)
            if alike and data_summary.links.is_nested(a, b):
                yield (
                    f"{first.name} and {second.name} divide the rows into the same groups, so only the prior "
                    "splits the variance between them. Drop one of the two."
                )


def _thin_groups(design: Design, data_summary: DataSummary) -> Iterator[str]:
    for predictor in design.predictors[1:]:
        if any(_FEWEST_ROWS * each.n_groups > data_summary.moments.count for each in predictor.factors):
            yield (
                f"These rows are in groups of fewer than {_FEWEST_ROWS} on average, too few for each group "
                f"to have its own {predictor.name}. The standard deviations between groups, in any formula, "
                f"may be too small. Drop the group term from {predictor.name}'s formula."
            )


def _effects(factor: GroupingFactor) -> set[str]:
    return {name for block in factor.blocks for name in block.names}
