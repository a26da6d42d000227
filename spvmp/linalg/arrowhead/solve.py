"""From a structured precision matrix to its Gaussian: eliminate the groups, invert the root, go back."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.elimination import Elimination, eliminate
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts, Ridge, add_ridges, diagonal_blocks
from spvmp.linalg.kernels import blocks

_MOST_GRADIENT_STEPS = 2000
# Multiplying by an inverse loses digits. A step of iterative refinement wins them back when the squared
# means are this many variances.
_STRONG_SIGNAL = 1e5

Eliminations = Mapping[range, Elimination]


def solve(
    layout: Layout,
    scale: float,
    products: CrossProducts,
    ridges: Sequence[Ridge],
    earlier: Eliminations | None = None,
) -> tuple[StructuredGaussian, Eliminations]:
    """The Gaussian whose log density is `scale` times the cross-products' quadratic, plus the ridges.

    Its eliminations, given back as `earlier`, may spare the next solve most of its work.
    Raises `LinAlgError` if it is not a proper distribution.
    """
    system = _System(layout, scale, products, ridges, earlier or {})
    if layout.crossings:
        return _PartialFactorisation(system).gaussian(), system.eliminations
    chain = range(len(layout.levels))
    exact = system.invert(chain)
    mean = exact.mean
    mean += _covariance_times(exact, chain, system.linear)
    if mean @ system.linear > _STRONG_SIGNAL * layout.size:
        mean += _covariance_times(exact, chain, system.linear - system.times(mean))
    return exact, system.eliminations


class _System:
    """The precision matrix and linear term, left in pieces so that the borders are never copied."""

    def __init__(
        self,
        layout: Layout,
        scale: float,
        products: CrossProducts,
        ridges: Sequence[Ridge],
        earlier: Eliminations,
    ) -> None:
        self.layout, self.scale, self.products, self.ridges = layout, float(scale), products, ridges
        self.eliminations = dict(earlier)
        self.linear = layout.from_basis(scale * products.linear)
        for ridge in ridges:
            if ridge.linear is not None:
                ridge.part.of(layout, self.linear)[:] += np.resize(ridge.linear, ridge.part.width)

    def invert(self, chain: range) -> StructuredGaussian:
        """The covariance of the root and one chain, as if the other levels were known. Its mean is zero."""
        layout, earlier = self.layout, self.eliminations.get(chain)
        left = eliminate(layout, chain, self.scale, self.products, self.ridges, earlier)
        self.eliminations[chain] = left
        root = add_ridges(left.root.copy(), self.ridges, None)
        for factor in layout.kept:
            add_ridges(diagonal_blocks(layout, root, factor), self.ridges, factor)
        covariance, log_det = blocks.invert_root(root)
        return left.groups.under(covariance, -log_det)

    def times(self, vector: Array) -> Array:
        layout = self.layout
        product = self.scale * layout.from_basis(self.products.times(layout, layout.to_basis(vector)))
        for ridge in self.ridges:
            values, size = ridge.part.of(layout, vector), len(ridge.precision)
            runs = (values.reshape(-1, size) @ ridge.precision).reshape(len(values), -1, size)
            ridge.part.of(layout, product)[:] += ridge.structure.times(runs).reshape(values.shape)
        return product


def _covariance_times(gaussian: StructuredGaussian, chain: range, vector: Array) -> Array:
    """The covariance of the root and one chain times a vector, with zeros for the other levels."""
    layout = gaussian.layout
    if not chain:
        product = np.zeros(layout.size)
        product[: layout.n_root] = gaussian.root_covariance @ vector[: layout.n_root]
        return product
    sums = {place: layout.effects(vector, layout.levels[place].factor) for place in chain}
    sums |= {place: sums[place].copy() for place in chain[1:]}  # which gather from the levels below
    passed_up = gaussian.pass_up(sums)
    root = gaussian.root_covariance @ (vector[: layout.n_root] + layout.from_basis(passed_up))
    product = np.zeros(layout.size + layout.n_basis - layout.n_root)
    product[: layout.n_basis] = layout.to_basis(root)
    for place in reversed(chain):
        effects = layout.effects(product, layout.levels[place].factor)
        np.add(blocks.apply(gaussian.noises[place], sums[place]), gaussian.pull(place, product), out=effects)
    return np.concatenate([root, product[layout.n_basis :]])


class _PartialFactorisation:
    """q(root | groups) times one q for each chain (Goplerud, Papaspiliopoulos and Zanella, arXiv 2312.13148).

    Each chain's covariance is what it would be with the other chains known, and the root gathers
    the uncertainty of them all. The mean is exact: conjugate gradients, preconditioned by that covariance.
    """

    def __init__(self, system: _System) -> None:
        self.system = system
        self.alone = system.invert(range(0))
        self.chains = [(chain, system.invert(chain)) for chain in system.layout.chains]

    def gaussian(self) -> StructuredGaussian:
        anchors = tuple(each.root_covariance for _, each in self.chains)
        surplus = len(anchors) - 1
        return StructuredGaussian(
            self.system.layout,
            self._mean(),
            sum(anchors, -surplus * self.alone.root_covariance),
            tuple(each.noises[place] for chain, each in self.chains for place in chain),
            tuple(each.slopes[place] for chain, each in self.chains for place in chain),
            anchors,
            sum(each.log_det for _, each in self.chains) - surplus * self.alone.log_det,
        )

    def _precondition(self, vector: Array) -> Array:
        overlap = (1 - len(self.chains)) * _covariance_times(self.alone, range(0), vector)
        return sum((_covariance_times(each, chain, vector) for chain, each in self.chains), overlap)

    def _mean(self) -> Array:
        residual = self.system.linear.copy()
        mean, direction = np.zeros_like(residual), np.zeros_like(residual)
        previous = np.inf
        for _ in range(_MOST_GRADIENT_STEPS):
            guess = self._precondition(residual)
            error = float(residual @ guess)  # in squared posterior standard deviations
            if error < 1e-10:
                return mean
            direction = guess + error / previous * direction
            image = self.system.times(direction)
            step = error / (direction @ image)
            mean += step * direction
            residual -= step * image
            previous = error
        raise LinAlgError("conjugate gradients did not converge")
