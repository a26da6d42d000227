"""Binomial counts, written cbind(successes, failures)."""

from dataclasses import replace

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.summaries import Moments
from spvmp.design.expressions.batches import Batch, under
from spvmp.design.expressions.names import columns_with_forms
from spvmp.design.passes import Learner
from spvmp.design.responses.base import Reader, Response, register
from spvmp.design.responses.outcomes import constant_response
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.formula import Expr


@register
class BinomialCounts(Reader):
    function = "cbind"

    def nodes(self, node: Expr) -> list[Expr]:
        return [*node.operands, *node.keywords.values()]

    def check(self, node: Expr, family: Family) -> None:
        if len(self.nodes(node)) != 2:
            raise SpvmpError(f"{node.text} must have two parts: cbind(successes, failures).")
        if not family.takes_trials:
            raise SpvmpError(
                f'{node.text} gives binomial counts: use family="logistic", "probit" or "beta_binomial". '
                "Several responses need a model each."
            )

    def learn(self, response: Response, family: Family) -> Learner[Response]:
        moments = yield lambda batch: Moments.of(np.divide(*_counts(response, batch)), None)
        if moments.low == moments.high and moments.low in (0, 1):
            raise constant_response(response.node, "all successes" if moments.low else "all failures")
        return response

    def read(self, response: Response, batch: Batch) -> tuple[Array, dict[str, Array]]:
        successes, trials = _counts(response, batch)
        return successes, {"trials": trials}

    def mass(self, response: Response, batch: Batch) -> Array:
        # Nothing has been learned yet, so the columns' forms come from the rows at hand.
        forms = {node.text: batch.own_form(node).to_state() for node in columns_with_forms(response.nodes)}
        return _counts(response, under(batch, replace(batch.scope, states=forms | batch.scope.states)))[1]


def _counts(response: Response, batch: Batch) -> tuple[Array, Array]:
    """The successes and the trials."""
    counts = [batch.numbers(node) for node in response.nodes]
    for node, count, more in zip(response.nodes, counts, ("", ": more successes than trials"), strict=True):
        for faulty, fault in (
            (count < 0, "negative" + more),
            (np.abs(count - np.round(count)) > 1e-6, "fractional"),
        ):
            if faulty.any():
                raise SpvmpError(
                    f"In {response.node.text}, {node.text} is {listing(count[faulty], 3)} in "
                    f"{rows_where(batch.frame.index, faulty)}, which is {fault}. "
                    "Write cbind(successes, failures) with whole counts."
                )
    return np.round(counts[0]), np.round(counts[0]) + np.round(counts[1])
