"""The Jaakkola-Jordan bound on the logistic likelihood of y successes in t trials, with ξ² = m² + v."""

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given


def jaakkola_jordan(y: Array, m: Array, v: Array, given: Given) -> Expected:
    t = given.get("trials", 1.0)
    xi = np.maximum(np.sqrt(m * m + v), 1e-8)
    w = t * np.tanh(xi / 2) / (2 * xi)
    return Expected((y - t / 2) * m - t * np.logaddexp(xi / 2, -xi / 2), y - t / 2 - w * m, w)
