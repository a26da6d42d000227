"""One Gaussian in place of many weighted ones, in the memory of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from spvmp.arrays import Array
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian


class Merger:
    """Matches the mean and the root's covariance exactly, and each group's given those above it.

    Slopes are averaged. A group's noise gains the spread of its conditional mean, taken at one
    fixed value of the coefficients above: the `reference` mean.
    """

    def __init__(self, reference: StructuredGaussian) -> None:
        self.reference = reference
        # Slopes are large, and often the reference's own. Only the others are summed.
        self._moments, self._other_slopes = _WeightedSums(), _WeightedSums()

    def add(self, gaussian: StructuredGaussian, weight: float) -> None:
        layout = gaussian.layout
        shift = gaussian.mean - self.reference.mean
        spread = np.outer(shift[: layout.n_root], shift[: layout.n_root])
        terms = [shift, gaussian.root_covariance + spread, *gaussian.anchors]
        basis_shift = layout.to_basis(shift)
        for place, level in enumerate(layout.levels):
            own = layout.effects(shift, level.factor) - gaussian.pull(place, basis_shift)
            terms += [own, gaussian.noises[place] + _outer(own)]
        self._moments.add(terms, weight)
        if gaussian.slopes is not self.reference.slopes:
            self._other_slopes.add(gaussian.slopes, weight)

    def absorb(self, other: "Merger", scale: float) -> None:
        """Add all that another of the same reference has gathered, its weights multiplied by `scale`."""
        self._moments.absorb(other._moments, scale)
        self._other_slopes.absorb(other._other_slopes, scale)

    def merged(self) -> StructuredGaussian:
        reference = self.reference
        shift, second_moment, *rest = self._moments.means()
        anchors, levels = rest[: len(reference.anchors)], rest[len(reference.anchors) :]
        root_shift = shift[: reference.layout.n_root]
        return replace(
            reference,
            mean=reference.mean + shift,
            root_covariance=second_moment - np.outer(root_shift, root_shift),
            noises=tuple(noise - _outer(own) for own, noise in zip(levels[::2], levels[1::2], strict=True)),
            slopes=self._mean_slopes(),
            anchors=tuple(anchors),
        )

    def _mean_slopes(self) -> tuple[Array, ...]:
        if not self._other_slopes.weight:
            return self.reference.slopes
        share, slopes = self._other_slopes.weight / self._moments.weight, _WeightedSums()
        slopes.absorb(self._other_slopes, 1 / self._moments.weight)
        slopes.add(self.reference.slopes, 1 - share)
        return tuple(slopes.totals)


class _WeightedSums:
    def __init__(self) -> None:
        self.totals: list[Array] = []
        self.weight = 0.0

    def add(self, terms: Sequence[Array], weight: float) -> None:
        self._accumulate(terms, weight)
        self.weight += weight

    def absorb(self, other: "_WeightedSums", scale: float) -> None:
        if other.weight:
            self._accumulate(other.totals, scale)
            self.weight += scale * other.weight

    def means(self) -> list[Array]:
        return [total / self.weight for total in self.totals]

    def _accumulate(self, terms: Sequence[Array], weight: float) -> None:
        if not self.totals:
            self.totals = [np.multiply(weight, term, order="C") for term in terms]
            return
        for total, term in zip(self.totals, terms, strict=True):
            if total.size:
                blas.daxpy(term.ravel(), total.ravel(), a=weight)  # in place, with no temporary


def _outer(vectors: Array) -> Array:
    return np.einsum("gi,gj->gij", vectors, vectors)
