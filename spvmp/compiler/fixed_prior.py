"""The prior of the fixed effects, which gives way wherever the data set a limit of their own.

The default is normal on orthonormal columns. A long tail or a steep slope makes a coefficient of those
columns huge, so after a fit the prior is divided out of the posterior to see what it did. If that is
noticeable, the prior is widened and the model fitted again, until it no longer matters. Directions that
separate the rows keep their scale, since there no width would do, and so the answers stay finite.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy import linalg

from spvmp.arrays import Array
from spvmp.compiler.naming import prefix_of
from spvmp.design.data.formatting import listing
from spvmp.design.records import PredictorDesign
from spvmp.families import Family
from spvmp.fragments.gaussian_prior import GaussianPrior
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients
from spvmp.inference.engine import InferenceResult
from spvmp.inference.vmp.graph import Graph
from spvmp.linalg.arrowhead.quadratic import Part
from spvmp.linalg.sparse.separation import ROUNDING, find_separation
from spvmp.linalg.sparse.sparse_rows import SparseRows

WIDENED = "The fixed effects' default prior was widened, so that the data decide them."
# The multiples of its scale that the prior is tried at, and one that is as good as flat beside any of them.
_WIDTHS, _FLAT = (1e2, 1e4, 1e8), 1e12
# Shifts in posterior standard deviations, and shares of them, from which the prior is widened or warned of.
_NOTICEABLE, _MATERIAL = (0.1, 0.04), (0.3, 0.15)


class Influence(NamedTuple):
    """How far a prior has moved some quantities, and the share that it has taken off their spread."""

    shift: Array | float
    narrowing: Array | float

    def exceeds(self, limits: tuple[float, float]) -> Array:
        return ~(np.less_equal(self.shift, limits[0]) & np.less_equal(self.narrowing, limits[1]))

    @property
    def is_noticeable(self) -> bool:
        return bool(self.exceeds(_NOTICEABLE).any())


@dataclass(frozen=True)
class FixedPrior:
    """`root @ θ` is N(0, I), but for the user's own priors: `rows @ θ` is N(`means`, I).

    Before any widening, the root is that of a normal of this `scale`.
    """

    node: Coefficients
    columns: slice
    scale: float
    root: Array
    rows: Array
    means: Array

    @cached_property
    def fragment(self) -> GaussianPrior:
        size = len(self.root)
        parts = (
            _replace_margin(self.root, self.rows, self.means)
            if len(self.rows)
            else (np.zeros(size), self.root)
        )
        return GaussianPrior(self.node, Part(self.columns), *parts)

    def widened(self, outcome: InferenceResult, separated: Array, width: float) -> "FixedPrior":
        """The prior that is `width` times as wide, except along the `separated` directions."""
        if not separated.size:
            return replace(self, root=np.eye(len(self.root)) / (width * self.scale))
        others = linalg.null_space(separated.T).T
        # Taken given the other directions as the likelihood ties them, so that it tells nothing about those.
        ties = separated.T @ (np.linalg.inv(self._moments(outcome)[1]) - self.fragment.ridge.precision)
        slopes = np.linalg.lstsq(ties @ separated, ties @ others.T, rcond=ROUNDING)[0]
        root = np.vstack([separated.T + slopes @ others, others / width]) / self.scale
        return replace(self, root=linalg.qr(root, mode="r")[0])

    def influence(
        self, outcome: InferenceResult, separated: Array | None = None, rows: Array | None = None
    ) -> Influence:
        """On `rows @ θ`, or else on the combination that feels it most, leaving out `separated` ones."""
        (mean, covariance), own = self._moments(outcome), self.fragment.ridge
        if rows is None and not len(self.rows):
            # Upper bounds, which spare nearly every fit the factorisations below.
            pull, share = own.precision @ mean, float(np.vdot(own.precision, covariance))
            bounds = Influence(np.sqrt(abs(pull @ covariance @ pull) / max(1 - share, ROUNDING)), share / 2)
            if not bounds.is_noticeable:
                return bounds
        separated = np.empty((len(mean), 0)) if separated is None else separated
        others = linalg.null_space(separated.T).T if separated.size else np.eye(len(mean))
        if not others.size:
            return Influence(0.0, 0.0)
        try:
            flat = self.widened(outcome, separated, _FLAT).fragment.ridge
            excess = own.precision - flat.precision
            pull = excess @ mean + sum(
                sign * each.linear for sign, each in ((-1, own), (1, flat)) if each.linear is not None
            )
            free = np.linalg.solve(np.eye(len(mean)) - covariance @ excess, covariance)
            if rows is None:
                # Coordinates in which the posterior is white with and without the prior.
                rows = linalg.eigh(others @ covariance @ others.T, others @ free @ others.T)[1].T @ others
                return Influence(float(np.linalg.norm(rows @ free @ pull)), 1 - _sds(rows, covariance).min())
        except LinAlgError:
            return Influence(np.inf, 1.0)
        with np.errstate(all="ignore"):
            sds = _sds(rows, free)
            return Influence(np.abs(rows @ free @ pull) / sds, 1 - _sds(rows, covariance) / sds)

    def warning(
        self, outcome: InferenceResult, separated: Array | None, design: PredictorDesign
    ) -> str | None:
        """A warning that names the terms, if the prior has materially changed any.

        Given the `separated` directions, it has been widened if it could be. If it is still noticeable it
        matters at every width, however slight it seems at this one.
        """
        limits = _MATERIAL if separated is None else _NOTICEABLE
        if not self.influence(outcome, separated).exceeds(limits):
            return None
        moved = self.influence(outcome, separated, design.fixed_map[:, : design.n_fixed]).exceeds(limits)
        pairs = zip(design.fixed_names, np.broadcast_to(moved, len(design.fixed_names)), strict=True)
        prefix = prefix_of(design)
        names = [prefix + name for name, is_moved in pairs if is_moved and name != "Intercept"]
        names = (
            names or [each.name for each in design.smooths] or [prefix + name for name in design.fixed_names]
        )
        return (
            f"The default prior has moved or narrowed {listing(names)}: the data set little or no limit "
            "there, as when a term predicts some rows perfectly or repeats a grouping. Simplify the model, "
            "transform a long-tailed predictor, or state what is plausible with spvmp.Priors."
        )

    def _moments(self, outcome: InferenceResult) -> tuple[Array, Array]:
        posterior, fixed = outcome.mode.q[self.node], self.columns
        return posterior.mean[fixed], posterior.covariance[fixed, fixed]


def widen(
    priors: list[FixedPrior],
    separated: Array,
    graph: Graph,
    outcome: InferenceResult,
    fit: Callable[[Graph], InferenceResult],
) -> tuple[list[FixedPrior], InferenceResult] | None:
    """The first wider priors that do not matter, with their fit. None if needless, or if there are none.

    The `priors` are of predictors with one design, and are widened alike.
    """

    def matter(priors: list[FixedPrior], outcome: InferenceResult) -> bool:
        return any(each.influence(outcome, separated).is_noticeable for each in priors)

    wider = priors
    for width in _WIDTHS if matter(priors, outcome) else ():
        try:
            root = wider[0].widened(outcome, separated, width).root
            wider = [replace(each, root=root) for each in priors]
            swaps: dict[Any, Any] = {
                old.fragment: new.fragment for old, new in zip(priors, wider, strict=True)
            }
            outcome = fit(Graph(swaps.get(each, each) for each in graph.fragments))
        except LinAlgError:
            continue
        if outcome.converged and not matter(wider, outcome):
            return wider, outcome
    return None


def separating_directions(data: RowSource, family: Family, prior: FixedPrior) -> Array:
    """Orthonormal columns that span the directions along which every part of the rows is separated."""
    layout, size = prior.node.layout, len(prior.root)
    values, vectors = np.linalg.eigh(
        data.total(_limited, family, layout.to_basis(np.eye(layout.n_root, size)))
    )
    return vectors[:, values < ROUNDING]


def _limited(data: Observations, family: Family, transform: Array) -> Array:
    """The projection onto the directions in which these rows set a limit."""
    sides, identity = family.open_sides(data.response, data.extras), np.eye(transform.shape[1])
    if not sides.any():
        return identity
    rows = SparseRows(data.first.columns, data.first.values)
    free = np.hstack([find_separation(rows, transform, each)[1] for each in np.atleast_2d(sides)])
    free = linalg.orth(free, ROUNDING) if free.size else free
    return identity - free @ free.T


def _sds(rows: Array, covariance: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows @ covariance, rows))


def _replace_margin(root: Array, rows: Array, means: Array) -> tuple[Array, Array]:
    """Make `rows @ θ` N(means, I), leaving θ given that as it was when `root @ θ` was N(0, I)."""
    on_scores = linalg.solve_triangular(root, rows.T, trans="T")
    basis, triangle = np.linalg.qr(on_scores, "complete")
    scores = basis[:, : len(rows)] @ linalg.solve_triangular(triangle[: len(rows)], means, trans="T")
    return linalg.solve_triangular(root, scores), np.vstack([rows, basis[:, len(rows) :].T @ root])
