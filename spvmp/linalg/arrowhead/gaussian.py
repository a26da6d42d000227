"""A Gaussian distribution over structured coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts, Part, diagonal_blocks
from spvmp.linalg.kernels import blocks, tall
from spvmp.linalg.precision import INDEPENDENT, Precision


class LevelCovariance(NamedTuple):
    own: Array  # (groups, effects, effects)
    border: Array  # with the ancestors and the root, laid out as the level's border


@dataclass(frozen=True)
class StructuredGaussian:
    """The root is N(mean, root_covariance), and each group is independent of the rest given those above.

    A group's deviation from its mean is its `slopes` times the deviations of its ancestors and the
    root (in the basis), plus noise with covariance `noises`. Under partial factorisation each chain
    hangs from a root covariance of its own, in `anchors`. `log_det` is that of the whole covariance.
    """

    layout: Layout
    mean: Array
    root_covariance: Array
    noises: tuple[Array, ...] = ()
    slopes: tuple[Array, ...] = ()
    anchors: tuple[Array, ...] = ()
    log_det: float = 0.0

    def validate(self) -> None:
        """Raise `ValueError` unless every array is finite and has the shape that the layout implies."""
        layout, borders = self.layout, [level.border for level in self.layout.levels]
        n_roots = 1 + (len(layout.chains) if layout.crossings else 0)
        arrays = self.mean, self.root_covariance, *self.anchors, *self.noises, *self.slopes
        shapes = [(layout.size,), *[(layout.n_root, layout.n_root)] * n_roots]
        shapes += [(each.n_groups, each.width, each.width) for each in borders] + [
            each.shape for each in borders
        ]
        sound = (
            len(self.noises) == len(self.slopes) == len(borders) and [each.shape for each in arrays] == shapes
        )
        if not (sound and all(each.dtype == float and np.isfinite(each).all() for each in arrays)):
            raise ValueError("the coefficients do not match their layout")

    def under(self, root_covariance: Array, log_det: float) -> "StructuredGaussian":
        """These groups, and what has been worked out from them alone, under a root. The mean is zero."""
        mean, log_det = np.zeros(self.layout.size), self.log_det + log_det
        whole = StructuredGaussian(self.layout, mean, root_covariance, self.noises, self.slopes, (), log_det)
        vars(whole)["_slope_products"] = self._slope_products
        return whole

    @cached_property
    def basis_mean(self) -> Array:
        return self.layout.to_basis(self.mean)

    @cached_property
    def basis_covariance(self) -> Array:
        return self.layout.covariance_to_basis(self.root_covariance)

    @cached_property
    def basis_anchors(self) -> tuple[Array, ...]:
        """For each level, the root covariance in the basis that it hangs from."""
        by_chain = [self.layout.covariance_to_basis(anchor) for anchor in self.anchors]
        pairs = zip(self.layout.chains, by_chain or [self.basis_covariance], strict=False)
        return tuple(anchor for chain, anchor in pairs for _ in chain)

    @cached_property
    def level_covariances(self) -> tuple[LevelCovariance, ...]:
        """The only covariances that rows need: those where the precision matrix has entries."""
        found: list[LevelCovariance] = []
        above = np.empty(0)  # of each group's effects and its ancestors', with those and the root
        for place, level in reversed(list(enumerate(self.layout.levels))):
            slopes, split = self.slopes[place], level.border.n_ancestral
            border = level.border.times_root(slopes, self.basis_anchors[place])
            if level.parents is not None:
                above = above[level.parents]
                through_root = blocks.multiply_transposed(slopes[:, :, split:], above[:, :, split:])
                border = np.concatenate([through_root, border], axis=2)
                border += blocks.multiply(slopes[:, :, :split], above)
            own = level.border.inner(border, slopes)
            own += self.noises[place]
            found.append(LevelCovariance(own, border))
            if place and self.layout.levels[place - 1].parents is not None:
                top = np.concatenate([own, border], axis=2)
                if level.parents is not None:
                    below = np.concatenate([border[:, :, :split].transpose(0, 2, 1), above], axis=2)
                    top = np.concatenate([top, below], axis=1)
                above = top
        return tuple(reversed(found))

    def shed(self) -> None:
        """Free the levels' covariances, which are as large as the slopes, until they are next asked for."""
        vars(self).pop("level_covariances", None)

    @property
    def conditional_variances(self) -> Array:
        """Each coefficient's variance: for an eliminated group, given the coefficients above it."""
        noises = (np.einsum("gii->gi", noise).ravel() for noise in self.noises)
        return np.concatenate([self.root_covariance.diagonal(), *noises])

    def group_covariances(self, factor: int) -> Array:
        """Each group's own covariance block."""
        for place, level in enumerate(self.layout.levels):
            if level.factor == factor:
                return self.level_covariances[place].own
        return diagonal_blocks(self.layout, self.root_covariance, factor)

    def summed_covariance(self, part: Part) -> Array:
        """The covariance of a part's columns, summed over groups."""
        if part.factor is None:
            return self.root_covariance[part.columns, part.columns]
        return self._summed_covariances[part.factor][part.columns, part.columns]

    @cached_property
    def _summed_covariances(self) -> list[Array]:
        if (crossed := self._slope_products) is not None:
            return [tall.total(self.noises[0]) + np.einsum("aibj,ij->ab", crossed, self.basis_covariance)]
        return [tall.total(self.group_covariances(factor)) for factor in range(len(self.layout.shapes))]

    @cached_property
    def _slope_products(self) -> Array | None:
        """The slopes' own cross-products, where those are cheaper than each group's covariance."""
        if not len(self.layout.shapes) == len(self.slopes) == 1 or self.slopes[0].ndim < 3:
            return None
        n_groups, width, size = self.slopes[0].shape
        flat = self.slopes[0].reshape(n_groups, -1)
        return tall.gram(flat, flat).reshape(width, size, width, size) if width <= 2 else None

    def trace(self, products: CrossProducts) -> float:
        """trace(C'WC Σ): the weighted sum of the rows' variances."""
        trace = float(np.vdot(products.root, self.basis_covariance))
        for place, covariance in enumerate(self.level_covariances):
            trace += np.vdot(products.blocks[place], covariance.own)
            trace += 2 * np.vdot(products.borders[place], covariance.border)
        return trace

    def run_moments(self, part: Part, size: int, structure: Precision = INDEPENDENT) -> tuple[Array, Array]:
        """The sums of Q_ij E(u_i) E(u_j)' and of Q_ij Cov(u_i, u_j), over a part's runs of `size`."""
        return structure.moments(part.of(self.layout, self.mean), self.summed_covariance(part), size)

    def variance_of(self, weights: Array) -> float:
        """The variance of a linear combination of all the coefficients."""
        layout, own = self.layout, weights[: self.layout.n_root]
        variance = own @ self.root_covariance @ own
        for chain, anchor in zip(layout.chains, self.anchors or [self.root_covariance], strict=False):
            sums = {place: layout.effects(weights, layout.levels[place].factor).copy() for place in chain}
            through_root = own + layout.from_basis(self.pass_up(sums))
            variance += through_root @ anchor @ through_root - own @ anchor @ own
            variance += sum(
                np.vdot(each, blocks.apply(self.noises[place], each)) for place, each in sums.items()
            )
        return float(variance)

    def pass_up(self, sums: dict[int, Array]) -> Array:
        """The transpose of `pull` along a chain: adds to the upper `sums`, and returns the root's."""
        layout, passed = self.layout, np.zeros(self.layout.n_basis)
        for place in sums:
            slopes, start = self.slopes[place], 0
            passed += layout.levels[place].border.onto_root(slopes, sums[place])
            for above, ancestors in layout.ancestry(place):
                columns = slice(start, start := start + sums[above].shape[1])
                np.add.at(sums[above], ancestors, np.einsum("gij,gi->gj", slopes[:, :, columns], sums[place]))
        return passed

    def pull(self, place: int, vector: Array) -> Array:
        """What a level's slopes make of a vector in the basis: (groups, effects)."""
        layout, slopes = self.layout, self.slopes[place]
        level = layout.levels[place]
        pulled = level.border.from_root(slopes, vector[: layout.n_basis])
        if lineage := layout.ancestry(place):
            above = [layout.effects(vector, layout.levels[each].factor)[codes] for each, codes in lineage]
            pulled += blocks.apply(slopes[:, :, : level.border.n_ancestral], np.hstack(above))
        return pulled
