"""The log probability that a response lies beyond a bound, with its slopes as `Family.terms` gives them.

Any continuous family's come from its cdf. Those registered here stay accurate however far out the bound is.
"""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy.special import gammainc, gammaincc, log_ndtr

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Given
from spvmp.families.base import Family, slopes_by_differences
from spvmp.families.gamma import Gamma
from spvmp.families.gaussian import Gaussian
from spvmp.families.relinked import Relinked
from spvmp.families.student_t import StudentT
from spvmp.families.survival.weibull import Weibull

Terms = tuple[Array, ...]

ABOVE, BELOW = 1, -1
_LEAST = 1e-300


@singledispatch
def tail(family: Family, side: int, y: Array, eta: Array, given: Given) -> Terms:
    """Of lying `ABOVE` or `BELOW` y, which is inside the family's support."""
    return _differenced(family, lambda eta, given: (side > 0) - side * family.cdf(y, eta, given), eta, given)


@tail.register
def _normal(family: Gaussian, side: int, y: Array, eta: Array, given: Given) -> Terms:
    sd = family.noise(given)
    value = log_ndtr(z := side * (eta - family.transformed(y)) / sd)
    mills = np.where(z < -1e4, -z, np.exp(np.minimum(-(z * z + LOG_2PI) / 2 - value, 10)))
    return value, side * mills / sd, *[-mills * z] * len(family.declared)


@tail.register
def _extreme_value(family: Weibull, side: int, y: Array, eta: Array, given: Given) -> Terms:
    hazard = np.exp(e := family.error(y, eta, given))
    if side == ABOVE:
        value = slope = -hazard
    else:
        hazard = np.clip(hazard, _LEAST, 700)
        value, slope = np.where(e < -40, e, np.log(-np.expm1(-hazard))), hazard / np.expm1(hazard)
    return value, -given["shape"] * slope, e * slope


@tail.register
def _student(family: StudentT, side: int, y: Array, eta: Array, given: Given) -> Terms:
    return _differenced(family, lambda eta, given: family.cdf(-side * y, -side * eta, given), eta, given)


@tail.register
def _gamma(family: Gamma, side: int, y: Array, eta: Array, given: Given) -> Terms:
    share = gammaincc if side == ABOVE else gammainc
    return _differenced(
        family, lambda eta, given: share(given["shape"], given["shape"] * y * np.exp(-eta)), eta, given
    )


@tail.register
def _relinked(family: Relinked, side: int, y: Array, eta: Array, given: Given) -> Terms:
    own, chain = family._own(eta)
    value, slope, *others = tail(family.base, side, y, own, given)
    return value, slope * chain, *others


def cumulative_hazard(family: Family, y: Array, eta: Array, given: Given) -> Array:
    if isinstance(family, Weibull):  # which needs no slopes worked out and thrown away
        return np.exp(family.error(y, eta, given))
    return -tail(family, ABOVE, y, eta, given)[0]


def between(family: Family, lower: Array, upper: Array, eta: Array, given: Given) -> Terms:
    """The difference of two tails, on the side where they are small enough to keep their digits."""
    above, below = (
        _less(tail(family, side, near, eta, given), tail(family, side, far, eta, given))
        for side, near, far in ((ABOVE, lower, upper), (BELOW, upper, lower))
    )
    return tuple(np.where(above[0] < below[0], *pair) for pair in zip(above[1:], below[1:], strict=True))


def _less(whole: Terms, part: Terms) -> Terms:
    """The log of the `whole` tail, and then the terms of what is left of it without the `part`."""
    left = np.maximum(-np.expm1(part[0] - whole[0]), 1e-16)
    slopes = (b + (a - b) / left for a, b in zip(whole[1:], part[1:], strict=True))
    return whole[0], whole[0] + np.log(left), *slopes


def _differenced(family: Family, chance: Callable[[Array, Given], Array], eta: Array, given: Given) -> Terms:
    def log_chance(eta: Array, given: Given) -> Array:
        return np.log(np.maximum(chance(eta, given), _LEAST))

    return log_chance(eta, given), *slopes_by_differences(family, log_chance, eta, given)
