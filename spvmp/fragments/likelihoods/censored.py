"""The general likelihood for censored rows, with a start that allows for how much the bounds hide.

If most rows are censored, a fit that starts at their bounds lies at the far end of a curved valley in the
intercept and the spread. So it starts from the one distribution that best suits all the rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.distributions.quadrature import Given
from spvmp.families import Family
from spvmp.families.survival import Censored
from spvmp.fragments.base import Factor, Messages
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.general import sum_near_data
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.quadratic import CrossProducts

_MOSTLY = 0.7
# The pooled fit may move eta by so many units, and the link of the spread by so much.
_REACH = (-30, 30), (-4, 4)


class CensoredLikelihood(GroupedLikelihood):
    unit = 1.0

    def first_messages(self) -> Messages:
        from scipy.optimize import minimize

        messages, (count, hidden) = super().first_messages(), self.data.total(_count_open)
        if hidden < _MOSTLY * count or self.family.parameters[:1] != tuple(self.predicted):
            return messages
        (name,), guesses = self.predicted, self._guesses
        link = self.family.parameter(name).link

        def moved(by: Array) -> tuple[float, Given]:
            return by[0] * self.unit, {**guesses, name: link.inverse(link.apply(guesses[name]) + by[1])}

        def loss(by: Array) -> tuple[float, Array]:
            totals = self.data.total(_pooled_terms, self.family, *moved(by)) / -count
            return totals[0], totals[1:3] * [self.unit, 1]

        best = minimize(loss, np.zeros(2), jac=True, bounds=_REACH, method="L-BFGS-B").x
        products = self.data.total(_near_imputed, self.family, name, *moved(best))
        return {**messages, self.coefficients: NormalMessage(products)}


def _count_open(data: Observations) -> Array:
    is_open = np.isinf(data.extras["upper"] - data.extras["lower"])
    return data.weigh(np.array([np.ones(len(data)), is_open])).sum(axis=1)


def _pooled_terms(data: Observations, family: Family, shift: float, given: Given) -> Array:
    eta = np.asarray(data.offsets)[0] + shift
    return data.weigh(np.array(family.terms(data.response, eta, {**given, **data.known()}))).sum(axis=1)


def _near_imputed(data: Observations, family: Family, name: str, shift: float, given: Given) -> CrossProducts:
    """Each row is taken to lie at its median within its bounds."""
    eta, known = np.asarray(data.offsets)[0] + shift, {**given, **data.known()}
    lower, upper = (family.cdf(known[end], eta, known) for end in ("lower", "upper"))
    medians = family.quantile(np.clip((lower + upper) / 2, 1e-9, 1 - 1e-9), eta, known)
    imputed = replace(data, response=np.clip(medians, known["lower"], known["upper"]))
    return sum_near_data(imputed, family, given, [name])


@likelihood_for.register
def _censored(
    family: Censored,
    coefficients: Coefficients,
    data: RowSource,
    predicted: Sequence[str],
    unit: float,
    classic: bool,
) -> Factor:
    general = likelihood_for.dispatch(Family)(family, coefficients, data, predicted, unit, classic)
    assert isinstance(general, GroupedLikelihood)
    own = CensoredLikelihood(family, coefficients, general.parameters, data, classic, general.predicted)
    own.unit = unit
    return own
