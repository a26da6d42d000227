"""One Gaussian in place of many weighted ones, in the memory of one."""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from spvmp.arrays import Array
from spvmp.linalg.gaussian import Gaussian


class Merger:
    """Matches the mean and the root's covariance exactly, and each group's given those above it.

    Slopes are averaged. A group's noise gains the spread of its conditional mean, taken at one
    fixed value of the coefficients above: the `reference` mean.
    """

    def __init__(self, reference: Gaussian) -> None:
        self.reference = reference
        self.weight = 0.0
        self._sums: list[Array] = []

    def add(self, gaussian: Gaussian, weight: float) -> None:
        layout = gaussian.layout
        shift = gaussian.mean - self.reference.mean
        spread = np.outer(shift[: layout.n_root], shift[: layout.n_root])
        terms = [shift, gaussian.root_covariance + spread, *gaussian.anchors]
        basis_shift = layout.to_basis(shift)
        for place, level in enumerate(layout.levels):
            own = layout.effects(shift, level.factor) - gaussian.pull(place, basis_shift)
            terms += [own, gaussian.noises[place] + _outer(own), gaussian.slopes[place]]
        self._accumulate(terms, weight)
        self.weight += weight

    def absorb(self, other: "Merger", scale: float) -> None:
        """Add all that another has gathered, with its weights multiplied by `scale`."""
        if other.weight:
            self._accumulate(other._sums, scale)
            self.weight += scale * other.weight

    def _accumulate(self, terms: list[Array], weight: float) -> None:
        if not self._sums:
            self._sums = [np.multiply(weight, term, order="C") for term in terms]
            return
        for total, term in zip(self._sums, terms, strict=True):
            if total.size:
                blas.daxpy(term.ravel(), total.ravel(), a=weight)  # in place, with no temporary

    def merged(self) -> Gaussian:
        reference = self.reference
        shift, second_moment, *rest = (total / self.weight for total in self._sums)
        anchors, levels = rest[: len(reference.anchors)], rest[len(reference.anchors) :]
        root_shift = shift[: reference.layout.n_root]
        return replace(
            reference,
            mean=reference.mean + shift,
            root_covariance=second_moment - np.outer(root_shift, root_shift),
            noises=tuple(noise - _outer(own) for own, noise in zip(levels[::3], levels[1::3], strict=True)),
            slopes=tuple(levels[2::3]),
            anchors=tuple(anchors),
        )


def _outer(vectors: Array) -> Array:
    return np.einsum("gi,gj->gij", vectors, vectors)
