"""The design matrices of several predictors on one layout, and the two passes over them.

Covariances and cross-products between two predictors come by polarisation, from the rows of their sum. So the
kernels for one predictor serve any number.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import SparseRows


class JointRows:
    """`combine` gives the rows of a weighted sum of the predictors. Their `units` keep such sums balanced."""

    def __init__(
        self, layout: Layout, combine: Callable[[Array], SparseRows], units: Sequence[float]
    ) -> None:
        self.layout, self._units, each = layout, units, np.eye(len(units))
        self.parts = [arrange(layout, combine(weights)) for weights in each]
        self._sums = {
            (a, b): arrange(layout, combine(each[a] / units[a] + each[b] / units[b]))
            for a, b in combinations(range(len(units)), 2)
        }

    def moments(self, gaussian: StructuredGaussian) -> tuple[Array, Array]:
        """Each row's means (K, rows) and covariances (K, K, rows)."""
        means, variances = map(np.array, zip(*(part.moments(gaussian) for part in self.parts), strict=True))
        covariances = np.eye(len(means))[:, :, None] * variances
        for (a, b), rows in self._sums.items():
            ratio = self._units[b] / self._units[a]
            together = rows.moments(gaussian)[1] * self._units[a] * self._units[b]
            covariances[a, b] = covariances[b, a] = (
                together - ratio * variances[a] - variances[b] / ratio
            ) / 2
        return means, covariances

    def cross_products(self, w: Array, h: Array) -> CrossProducts:
        """The sums over the rows of C'h and C'WC, where h is (K, rows) and W is (K, K, rows)."""
        own, products = np.einsum("kkn->kn", w).copy(), []
        for (a, b), rows in self._sums.items():
            if w[a, b].any():
                ratio = self._units[b] / self._units[a]
                products.append(rows.cross_products(w[a, b] * self._units[a] * self._units[b], 0 * h[a]))
                own[a] -= ratio * w[a, b]
                own[b] -= w[a, b] / ratio
        products += [part.cross_products(own[k], h[k]) for k, part in enumerate(self.parts)]
        return reduce(add, products)
