"""The likelihood of ordered categories, whose rows each have two predictors of their own."""

from collections.abc import Sequence

import numpy as np

from spvmp.distributions.normal import NormalMessage
from spvmp.families import Ordinal
from spvmp.fragments.base import Factor, Messages, Posteriors
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.quadratic import CrossProducts

# How firmly the first message holds a row's first predictor within its category, and its gap at its guess.
_FIRST_WEIGHT = 0.3


class CumulativeLikelihood(GroupedLikelihood):
    def first_messages(self) -> Messages:
        return {self.coefficients: NormalMessage(self.data.total(near_categories, self.family))}

    def warnings(self, q: Posteriors) -> list[str]:
        return self.small_group_warnings()


@likelihood_for.register
def _cumulative(
    family: Ordinal,
    coefficients: Coefficients,
    data: RowSource,
    predicted: Sequence[str],
    unit: float,
    classic: bool,
) -> Factor:
    guesses = {each.name: each.median for each in family.declared}
    return (CumulativeLikelihood if guesses else GroupedLikelihood)(
        family, coefficients, {}, data, classic, guesses
    )


def near_categories(data: Observations, family: Ordinal) -> CrossProducts:
    y, weights = data.response, family.row_predictors(data.response)
    assert weights is not None
    targets = np.array(np.broadcast_arrays(family.near(y, {}), *(each.median for each in family.declared)))
    gap = np.einsum("kn,kn->n", weights[1], targets)
    w = data.weigh(
        np.array([np.full(len(y), _FIRST_WEIGHT), np.divide(1, gap**2, out=0 * gap, where=gap > 0)])
    )
    return data.rows.cross_products(
        np.eye(2)[:, :, None] * w, w * (np.einsum("rkn,kn->rn", weights, targets) - data.offsets)
    )
