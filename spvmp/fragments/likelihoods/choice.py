"""The fragment for a family. Any family gets the general one, and a few register one of their own."""

from collections.abc import Sequence
from functools import singledispatch
from math import exp

from spvmp.families import Family, Gaussian
from spvmp.fragments.base import Factor
from spvmp.fragments.gaussian_likelihood import GaussianLikelihood, GaussianSums
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import RowSource
from spvmp.fragments.nodes import Coefficients, Positive, Variance


@singledispatch
def likelihood_for(
    family: Family,
    coefficients: Coefficients,
    data: RowSource,
    predicted: Sequence[str],
    unit: float,
    classic: bool,
) -> Factor:
    """With a new node for each parameter but the `predicted` ones: the exponential of its link."""
    guesses = {name: median for name, (median, _) in family.parameter_priors(unit).items()}
    nodes = {
        each.name: Positive(each.name, guess=exp(each.link.apply(guesses[each.name])))
        for each in family.declared
        if each.name not in predicted
    }
    return GroupedLikelihood(
        family, coefficients, nodes, data, classic, {name: guesses[name] for name in predicted}
    )


@likelihood_for.register
def _conjugate(
    family: Gaussian,
    coefficients: Coefficients,
    data: RowSource,
    predicted: Sequence[str],
    unit: float,
    classic: bool,
) -> Factor:
    if predicted:
        return likelihood_for.dispatch(Family)(family, coefficients, data, predicted, unit, classic)
    return GaussianLikelihood(coefficients, Variance("sigma", guess=unit**2 / 2), data.total(GaussianSums.of))
