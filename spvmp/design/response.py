"""The response, and the weights of its rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.frames import Table
from spvmp.design.data.summaries import Moments
from spvmp.design.data.text import disguise, look_alikes
from spvmp.design.data.values import Labels, kind_of, local, read_column
from spvmp.design.expressions.batches import Batch, Scope, read_batch, under
from spvmp.design.expressions.names import columns_with_forms
from spvmp.design.passes import Learner
from spvmp.design.terms.coding import Coding, LevelSummary, check_compared_text
from spvmp.errors import SpvmpError, warn
from spvmp.formula import Expr


@dataclass(frozen=True)
class Response:
    """Numbers, `cbind` counts, or the two levels in `outcomes`, of which the later is success."""

    node: Expr
    outcomes: Coding | None = None

    @property
    def counted(self) -> bool:
        return self.node.calls("cbind")

    @property
    def nodes(self) -> list[Expr]:
        return [*self.node.operands, *self.node.keywords.values()] if self.counted else [self.node]

    def values(self, batch: Batch) -> Array:
        if self.outcomes:
            return self.outcomes.codes(batch).astype(float)
        value = batch.value(self.nodes[0])
        if isinstance(value, Labels) and len(value):
            raise SpvmpError(_not_numeric(self.nodes[0], value))
        if not isinstance(value, Labels) and kind_of(value) == "date":
            raise SpvmpError(
                f"The response {self.node.text} holds dates. Model the time since some start instead."
            )
        return batch.numbers(self.nodes[0])

    def trials(self, batch: Batch) -> Array | None:
        if not self.counted:
            return None
        counts = [batch.numbers(node) for node in self.nodes]
        for node, count, more in zip(self.nodes, counts, ("", ": more successes than trials"), strict=True):
            for faulty, fault in (
                (count < 0, "negative" + more),
                (np.abs(count - np.round(count)) > 1e-6, "fractional"),
            ):
                if faulty.any():
                    raise SpvmpError(
                        f"In {self.node.text}, {node.text} is {listing(count[faulty], 3)} in "
                        f"{rows_where(batch.frame.index, faulty)}, which is {fault}. "
                        "Write cbind(successes, failures) with whole counts."
                    )
        return np.round(counts[0]) + np.round(counts[1])


def check_response(response: Response, binary: bool) -> None:
    if response.counted and len(response.nodes) != 2:
        raise SpvmpError(f"{response.node.text} must have two parts: cbind(successes, failures).")
    if response.counted and not binary:
        raise SpvmpError(
            f'{response.node.text} gives binomial counts: use family="logistic" or "probit". '
            "Several responses need a model each."
        )


def learn_response(response: Response, binary: bool) -> Learner[Response]:
    node = response.node
    if binary and not response.counted:
        found = yield lambda batch: LevelSummary.of([node], batch)
        levels, outcomes = found.tally.levels, found.coding(node)
        warnings = look_alikes(levels, node.text, found.tally.weights)
        if len(levels) > 2 or (len(levels) == 2 and levels.dtype.kind == "f"):
            raise SpvmpError(
                f"The response {node.text} must have two outcomes, but has the {len(levels):,} values "
                f"{listing(local(levels, outcomes.zone))}. For counts or proportions write "
                'cbind(successes, failures); to pick one level, I(y == "level").'
                + "".join(f" {each}" for each in warnings)
            )
        if len(levels) < 2:
            raise SpvmpError(_constant(node, listing(outcomes.names)))
        yield from check_compared_text(node, warnings)
        for warning in warnings:
            warn(warning)
        return Response(node, outcomes)

    def observed(batch: Batch) -> Moments:
        trials = response.trials(batch)
        return Moments.of(response.values(batch) / (1 if trials is None else trials), None)

    moments = yield observed
    if moments.low == moments.high and (not response.counted or moments.low in (0, 1)):
        share = "all successes" if moments.low else "all failures"
        raise SpvmpError(_constant(node, share if response.counted else f"{moments.low:g}"))
    return response


def read_observed(
    table: Table, names: tuple[str, ...], response: Response, weights: Any, scope: Scope
) -> tuple[Batch, int]:
    """The complete rows that have some weight, and how many rows were lost to missing values."""
    frame = table.select(list(dict.fromkeys([*names, weights])) if isinstance(weights, str) else names)
    batch, complete = read_batch(frame, names, scope)
    keep = complete
    if weights is not None:
        values, missing = _read_weights(weights, frame)
        complete = complete & ~missing
        batch, keep = replace(batch, weights=values, mass=values), complete & (values > 0)
    batch = batch.take(keep)
    if (trials := response.trials(_with_forms(batch, response))) is not None:
        batch = replace(batch, mass=trials * (1 if batch.weights is None else batch.weights)).take(trials > 0)
    return batch, int(len(frame) - complete.sum())


def _with_forms(batch: Batch, response: Response) -> Batch:
    """Counts are read before anything is learned, so their columns' forms come from the rows at hand."""
    columns = columns_with_forms(response.nodes) if response.counted else []
    forms = {node.text: batch.own_form(node).to_state() for node in columns}
    return under(batch, replace(batch.scope, states=forms | batch.scope.states))


def no_rows(table: Table, names: tuple[str, ...]) -> SpvmpError:
    frame = table.select(names)
    gaps = {name: int(read_column(frame[name], name)[1].sum()) for name in names}
    if not len(frame):
        return SpvmpError("The data has no rows.")
    counts = ", ".join(f"{name} ({count:,})" for name, count in gaps.items() if count)
    return SpvmpError(
        f"No rows are left of {len(frame):,}: each has a missing value, or no weight or trials."
        + (f" Values are missing in {counts}." if counts else "")
    )


def _read_weights(weights: Any, frame: pd.DataFrame) -> tuple[Array, Array]:
    if isinstance(weights, str):
        weights = frame[weights]
    elif (
        isinstance(weights, pd.Series)
        and len(weights) == len(frame)
        and not weights.index.equals(frame.index)
    ):
        raise SpvmpError(
            "The weights' index is not the data's. Make them a column, or pass weights.to_numpy() "
            "if they are already in the order of the rows."
        )
    elif not isinstance(weights, pd.Series):
        weights = np.array(weights, dtype=None if hasattr(weights, "dtype") else object)
    if weights.shape != (len(frame),):
        raise SpvmpError(
            f"The weights must be a column's name or one number for each of the {len(frame):,} rows, "
            f"not of shape {weights.shape}."
        )
    values, missing = read_column(pd.Series(weights), "weights")
    if isinstance(values, Labels) or kind_of(values) != "number":
        raise SpvmpError(f"The weights must be numbers, not {listing(pd.unique(weights), 3)}.")
    values = np.where(missing, 0.0, values)
    if (faulty := (values < 0) | (values > 1e100)).any():
        raise SpvmpError(
            f"The weights are negative or infinite ({listing(values[faulty], 3)}) in "
            f"{rows_where(frame.index, faulty)}. A weight is the number of times that its row occurs."
        )
    return values, missing


def _constant(node: Expr, value: str) -> str:
    return f"The response {node.text} is constant ({value}) in the rows used, so there is nothing to model."


def _not_numeric(node: Expr, labels: Labels) -> str:
    levels = labels.levels
    if levels.dtype == object and (found := disguise(levels, handful=2)):
        return f"The response {node.text} holds {found}."
    advice = 'For two outcomes use family="logistic".' if len(levels) == 2 else "Convert it to numbers."
    return f"The response {node.text} is a factor, with the levels {listing(levels)}. {advice}"
