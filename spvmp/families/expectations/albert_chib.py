"""The Albert-Chib probit likelihood: each of t trials succeeds when its own a ~ N(η, 1) is positive.

Each q(a) is a truncated normal, whose terms of the bound sum to log Φ(±m) - v / 2.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Expected, Given

_UNDERFLOW = -30.0


def albert_chib(y: Array, m: Array, v: Array, given: Given) -> Expected:
    t = given.get("trials", np.ones_like(m))
    value, slope = probit_terms(y, m, given)
    return Expected(value - t * v / 2, slope, t)


def probit_terms(y: Array, eta: Array, given: Given) -> tuple[Array, Array]:
    """The probit log-likelihood and its slope."""
    if "trials" not in given:
        sign = 2.0 * y - 1
        value, slope = _log_cdf(sign * eta)
        return value, sign * slope
    failures = given["trials"] - y
    (up, up_slope), (down, down_slope) = _log_cdf(eta), _log_cdf(-eta)
    return y * up + failures * down, y * up_slope - failures * down_slope


def _log_cdf(x: Array) -> tuple[Array, Array]:
    # The plain way is twice as quick, until Φ underflows.
    value = np.log(ndtr(x)) if np.min(x, initial=0) > _UNDERFLOW else log_ndtr(x)
    return value, np.exp(-(x * x + LOG_2PI) / 2 - value)
