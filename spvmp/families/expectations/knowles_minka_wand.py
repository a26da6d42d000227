"""The Knowles-Minka-Wand Poisson likelihood, y ~ Poisson(exp η), whose expectations are exact."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.distributions.quadrature import Expected, Given

# The rate is tamed only where it is this many times y + 1, and this far above the row's mean of η.
_HOPELESS, _MARGIN = 20.0, 4.0


def knowles_minka_wand(y: Array, m: Array, v: Array, given: Given) -> Expected:
    w = np.exp(m + v / 2)
    return Expected(y * m - w, y - w, w)


def with_tamed_tail(y: Array, m: Array, v: Array, given: Given) -> Expected:
    """The same, but with exp η continued as a parabola where the likelihood is already all but zero.

    The true posterior is unchanged. But when v is large, as for a run of zeros, E exp η comes from so far
    out in the normal's tail that it would make the fit both unstable and too sure of itself.
    """
    wide = np.flatnonzero(v > 1)
    expected = knowles_minka_wand(y, m, np.minimum(v, 1), given)
    if len(wide):
        y, m, v = y[wide], m[wide], v[wide]
        knot, sd = np.maximum(np.log(_HOPELESS * (y + 1)), m + _MARGIN), np.sqrt(v)
        k = (knot - m) / sd
        beyond, density = np.exp(knot) * ndtr(-k), np.exp(knot - (k * k + LOG_2PI) / 2)
        w = np.exp(m + v / 2 + log_ndtr(k - sd)) + beyond
        slope = w + sd * (density - k * beyond)
        rate = slope + v * ((1 + k * k) * beyond - k * density) / 2
        expected.value[wide], expected.slope[wide], expected.w[wide] = y * m - rate, y - slope, w
    return expected
