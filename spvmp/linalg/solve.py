"""From a structured precision matrix to its Gaussian: eliminate the groups, invert the root, go back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.linalg import blocks
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout
from spvmp.linalg.quadratic import CrossProducts, Ridge, diagonal_blocks

_MOST_GRADIENT_STEPS = 2000
# Multiplying by an inverse loses digits. A step of iterative refinement wins them back when the squared
# means are this many variances, or when collinearity inflates a block's variances this much.
_STRONG_SIGNAL, _ILL_CONDITIONED = 1e5, 1e4


def solve(layout: Layout, scale: float, products: CrossProducts, ridges: Sequence[Ridge]) -> Gaussian:
    """The Gaussian whose log density is `scale` times the cross-products' quadratic, plus the ridges.

    Raises `LinAlgError` if that is not a proper distribution.
    """
    system = _System(layout, scale, products, ridges)
    if layout.crossings:
        return _PartialFactorisation(system).gaussian()
    chain = range(len(layout.levels))
    exact = system.eliminate(chain)
    mean = _covariance_times(exact, chain, system.linear)
    if mean @ system.linear > _STRONG_SIGNAL * layout.size:
        mean += _covariance_times(exact, chain, system.linear - system.times(mean))
    return replace(exact, mean=mean)


class _System:
    """The precision matrix and linear term, left in pieces so that the borders are never copied."""

    def __init__(
        self, layout: Layout, scale: float, products: CrossProducts, ridges: Sequence[Ridge]
    ) -> None:
        self.layout, self.scale, self.products, self.ridges = layout, float(scale), products, ridges
        self.linear = layout.from_basis(scale * products.linear)
        for ridge in ridges:
            if ridge.linear is not None:
                ridge.part.of(layout, self.linear)[:] += np.resize(ridge.linear, ridge.part.width)

    def eliminate(self, chain: range) -> Gaussian:
        """The covariance of the root and one chain, as if the other levels were known."""
        layout, scale = self.layout, self.scale
        root = self.products.root.copy()
        noises: list[Array] = [np.empty(0)] * len(layout.levels)
        slopes = list(noises)
        log_det = 0.0
        front = None  # what the levels below add to this level's and its ancestors' rows
        for place in chain:
            level = layout.levels[place]
            width, split = level.border.width, level.border.n_ancestral
            own, border = self.products.blocks[place], self.products.borders[place]
            if front is not None:
                own, border = own + front[:, :width, :width], border + front[:, :width, width:]
            ridge = self._with_ridges(np.zeros((width, width)), level.factor)
            noises[place], level_log_det, inflation = blocks.invert_blocks(own, scale, ridge)
            log_det += level_log_det
            slopes[place] = level.border.scaled(noises[place], border, -scale)
            if inflation > _ILL_CONDITIONED:
                residual = scale * border + level.border.scaled(scale * own + ridge, slopes[place])
                slopes[place] -= level.border.scaled(noises[place], residual)
            level.border.add_gram(root, border, slopes[place])
            if level.parents is not None:
                update = blocks.multiply(border[:, :, :split].transpose(0, 2, 1), slopes[place])
                front = level.sum_by_parent(update if front is None else update + front[:, width:, width:])
        root *= scale
        root = self._with_ridges(layout.precision_from_basis(root), None)
        for factor in layout.kept:
            self._with_ridges(diagonal_blocks(layout, root, factor), factor)
        covariance, root_log_det = blocks.invert_root(root)
        return Gaussian(
            layout, self.linear, covariance, tuple(noises), tuple(slopes), (), -log_det - root_log_det
        )

    def times(self, vector: Array) -> Array:
        layout = self.layout
        product = self.scale * layout.from_basis(self.products.times(layout, layout.to_basis(vector)))
        for ridge in self.ridges:
            values = ridge.part.of(layout, vector)
            runs = values.reshape(-1, len(ridge.precision)) @ ridge.precision
            ridge.part.of(layout, product)[:] += runs.reshape(values.shape)
        return product

    def _with_ridges(self, matrices: Array, factor: int | None) -> Array:
        for ridge in self.ridges:
            if ridge.part.factor == factor:
                ridge.add_precision(matrices)
        return matrices


def _covariance_times(gaussian: Gaussian, chain: range, vector: Array) -> Array:
    """The covariance of the root and one chain times a vector, with zeros for the other levels."""
    layout = gaussian.layout
    if not chain:
        product = np.zeros(layout.size)
        product[: layout.n_root] = gaussian.root_covariance @ vector[: layout.n_root]
        return product
    sums = {place: layout.effects(vector, layout.levels[place].factor) for place in chain}
    sums |= {place: sums[place].copy() for place in chain[1:]}  # which gather from the levels below
    passed_up = np.zeros(layout.n_basis)
    for place in chain:
        slopes, start = gaussian.slopes[place], 0
        passed_up += layout.levels[place].border.onto_root(slopes, sums[place])
        for above, ancestors in layout.ancestry(place):
            columns = slice(start, start := start + sums[above].shape[1])
            np.add.at(sums[above], ancestors, np.einsum("gij,gi->gj", slopes[:, :, columns], sums[place]))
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
        self.alone = system.eliminate(range(0))
        self.chains = [(chain, system.eliminate(chain)) for chain in system.layout.chains]

    def gaussian(self) -> Gaussian:
        anchors = tuple(each.root_covariance for _, each in self.chains)
        surplus = len(anchors) - 1
        return Gaussian(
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
