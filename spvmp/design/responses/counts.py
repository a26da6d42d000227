"""Binomial counts, written cbind(successes, failures), or as a proportion of stated trials."""

from dataclasses import replace

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.summaries import Moments
from spvmp.design.expressions.batches import Batch, under
from spvmp.design.expressions.names import columns_with_forms
from spvmp.design.passes import Learner
from spvmp.design.responses.base import PROPORTION, Reader, Response, register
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
        moments = yield lambda batch: Moments.of(np.divide(*self.counts(response, batch)), None)
        if moments.low == moments.high and moments.low in (0, 1):
            raise constant_response(response.node, "all successes" if moments.low else "all failures")
        return response

    def read(self, response: Response, batch: Batch) -> tuple[Array, dict[str, Array]]:
        successes, trials = self.counts(response, batch)
        return successes, {"trials": trials}

    def mass(self, response: Response, batch: Batch) -> Array:
        # Nothing has been learned yet, so the columns' forms come from the rows at hand.
        forms = {node.text: batch.own_form(node).to_state() for node in columns_with_forms(response.nodes)}
        return self.counts(response, under(batch, replace(batch.scope, states=forms | batch.scope.states)))[1]

    def counts(self, response: Response, batch: Batch) -> tuple[Array, Array]:
        return _counts(response, batch)


@register
class Proportions(BinomialCounts):
    function = PROPORTION

    def nodes(self, node: Expr) -> list[Expr]:
        return [node]

    def check(self, node: Expr, family: Family) -> None:
        """It is chosen only for a family that counts successes."""

    def counts(self, response: Response, batch: Batch) -> tuple[Array, Array]:
        shares, trials = batch.numbers(response.node), response.read_stated(batch)["trials"]
        successes = np.round(shares * trials)
        # A proportion may have been rounded to two decimals, but must still single out its count.
        slack = np.clip(0.00501 * trials, 1e-3, 0.5)
        if (faulty := (np.abs(shares * trials - successes) > slack) | (shares < 0) | (shares > 1)).any():
            raise SpvmpError(
                f"{response.node.text} is a proportion, so its weights are its trials, but it is "
                f"{listing(shares[faulty], 3)} of {listing(trials[faulty], 3)} in "
                f"{rows_where(batch.frame.index, faulty)}, which is no whole number of successes. For shares "
                'that are not counted, use family="beta" or "ordered_beta".'
            )
        return successes, trials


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
