"""Cheaper passes over the rows of C, for a likelihood whose w never changes."""

from dataclasses import replace

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.sparse.rows import Rows


class FixedWeights:
    """C'WC is formed once, and no row's variance is needed. The sums start from a `constant`."""

    def __init__(self, rows: Rows, w: Array, constant: CrossProducts) -> None:
        self.layout, self._root = rows.layout, rows.root_matrix
        self._levels = list(zip(rows.layout.levels, rows.level_matrices, strict=True))
        self._products = rows.cross_products(w, np.zeros(len(w))) + constant

    def means(self, gaussian: StructuredGaussian) -> Array:
        """The mean of each row of Cθ."""
        means = self._root @ gaussian.basis_mean[: self.layout.n_basis]
        for level, matrix in self._levels:
            means += matrix @ self.layout.effects(gaussian.mean, level.factor).ravel()
        return means

    def cross_products(self, h: Array) -> CrossProducts:
        """C'h and C'WC."""
        linear = self._products.linear.copy()
        linear[: self.layout.n_basis] += h @ self._root
        for level, matrix in self._levels:
            effects = self.layout.effects(linear, level.factor)
            effects += (h @ matrix).reshape(effects.shape)
        return replace(self._products, linear=linear)
