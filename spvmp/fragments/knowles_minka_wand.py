"""The Knowles-Minka-Wand Poisson likelihood, y ~ Poisson(exp η), whose expectations are exact."""

import numpy as np

from spvmp.arrays import Array
from spvmp.fragments.quadrature import Expected, Given


def knowles_minka_wand(y: Array, m: Array, v: Array, given: Given) -> Expected:
    w = np.exp(m + v / 2)
    return Expected(y * m - w, y - w, w)
