"""The fragment for a family. Any family gets the general one, and a few register one of their own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from math import exp

import numpy as np

from spvmp.distributions.normal import LOG_2PI
from spvmp.families import Family, Gaussian
from spvmp.fragments.base import Factor
from spvmp.fragments.gaussian_likelihood import GaussianLikelihood, GaussianSums
from spvmp.fragments.likelihoods.general import Likelihood
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import Observations, RowSource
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
    if family.known_errors:
        return Likelihood(family, coefficients, {}, data)
    sums = data.total(_gaussian_sums, family)
    return GaussianLikelihood(coefficients, Variance("sigma", guess=unit**2 / 2), sums)


def _gaussian_sums(data: Observations, family: Gaussian) -> GaussianSums:
    """A row's precision weighs its squares, but does not count it again."""
    y, ones = data.response, np.ones(len(data))
    counts = data.weigh(ones)
    weights = counts * data.extras["precision"] if data.extras else data.weights
    sums = GaussianSums.of(replace(data, response=family.transformed(y), weights=weights))
    excess = family.log_constant(y, {"sigma": 1.0, **data.extras}) + LOG_2PI / 2
    return replace(sums, count=float(counts.sum()), log_constant=float((counts * excess).sum()))
