"""A response that is one of a few outcomes: two, or several categories with or without an order."""

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.text import look_alikes
from spvmp.design.data.values import local, storable
from spvmp.design.passes import Learner
from spvmp.design.terms.coding import Coding, LevelSummary, check_compared_text
from spvmp.errors import SpvmpError, warn
from spvmp.families import Family
from spvmp.formula import Expr

MAX_CATEGORIES = 30


class ProportionError(SpvmpError):
    """A response of two outcomes was wanted, and it lies between 0 and 1."""


def learn_outcomes(node: Expr, family: Family) -> Learner[tuple[Coding, dict[str, Array]]]:
    """The levels that occur, and for categories the weight of each and any stated levels that do not."""
    found = yield lambda batch: LevelSummary.of([node], batch)
    levels, outcomes, stated = found.tally.levels, found.coding(node), found.tally.orders[0]
    warnings, shown = (
        look_alikes(levels, node.text, found.tally.weights),
        listing(local(levels, outcomes.zone)),
    )
    if family.binary and (len(levels) > 2 or (len(levels) == 2 and levels.dtype.kind == "f")):
        shares = levels.dtype.kind == "f" and levels.min() >= 0 and levels.max() <= 1
        raise (ProportionError if shares else SpvmpError)(
            f"The response {node.text} must have two outcomes, but has the {len(levels):,} values {shown}. "
            "For "
            "counts write cbind(successes, failures), or give a proportion its trials as weights; to pick "
            'one level, I(y == "level"). Several outcomes '
            'take family="ordinal" or "categorical", and shares "beta".'
            + "".join(f" {each}" for each in warnings)
        )
    if family.takes_trials and levels.dtype.kind == "f" and 0 < levels[0] < 1:
        raise ProportionError(str(constant_response(node, shown)))
    if len(levels) < 2:
        raise constant_response(node, listing(outcomes.names))
    if len(levels) > MAX_CATEGORIES:
        raise SpvmpError(
            f"The response {node.text} has {len(levels):,} values, such as {shown}, and the {family.name} "
            "family "
            f'takes at most {MAX_CATEGORIES}. Merge some, or for a measurement use family="gaussian".'
        )
    if family.categories == "ordered" and stated is None and levels.dtype == object and len(levels) > 2:
        raise SpvmpError(
            f"The response {node.text} is text ({shown}), whose order is not known. State it with "
            f"pandas.Categorical(..., categories=[...]) or ordered({node.text}, levels=c(...)), "
            'or use family="categorical".'
        )
    yield from check_compared_text(node, warnings)
    for warning in warnings:
        warn(warning)
    unused = storable(levels[:0] if stated is None else stated[~np.isin(stated, levels)])
    return outcomes, {"counts": found.tally.weights, "unused": unused} if family.categories else {}


def constant_response(node: Expr, value: str) -> SpvmpError:
    return SpvmpError(
        f"The response {node.text} is constant ({value}) in the rows used, so there is nothing to model."
    )
