"""The likelihood with each group's effects integrated by quadrature, where a normal would fit them badly.

With few discrete rows in a group, its posterior is skewed, and treating it as normal understates the
variance between groups. This module decides whether to integrate, and on what grid. The result is
still a lower bound, and a tighter one.

Spreads are standard deviations of a row's predictor, in units of the family's width. A row's *own*
spread comes from its group in the finest eliminated level, given all the other coefficients.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from math import inf, sqrt
from operator import add

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.distributions.quadrature import Given, Rule
from spvmp.families import Family
from spvmp.fragments.base import NonConjugateFragment, Posteriors
from spvmp.fragments.likelihoods.general import CHUNK_ROWS, Likelihood, LikelihoodSums
from spvmp.fragments.likelihoods.group_quadrature import Integrand, QuadratureGrid, sum_by_node, sum_groups
from spvmp.fragments.likelihoods.observations import Observations, Totals
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.kernels.threads import in_threads, spans

# For 1, 2 or 3 effects: the nodes along each that resolve an own spread up to each limit.
_GROUP_NODES = {
    1: {0.4: 5, 0.75: 7, 1.1: 11, 1.6: 15, 3.0: 25, inf: 41},
    2: {0.75: 4, 1.1: 5, 1.6: 7, 2.2: 9, 3.0: 13},
    3: {0.4: 3, 1.1: 4, 1.8: 5},
}
_SHARED_NODES = {0.45: 2, 0.9: 3, 2.0: 5, inf: 9}
# An error below this many posterior standard deviations is not worth quadrature.
_NEGLIGIBLE = 0.03
# From this own spread up, quadrature is used however small the skewness seems.
_WIDE = 0.75
# Spreads are tallied in bins, as the bins of separate rows add and their quantiles do not.
_BIN, _N_BINS = 0.05, 64


class GroupedLikelihood(Likelihood):
    """A likelihood that, when refined, integrates over the finest eliminated groups if they need it."""

    grid: QuadratureGrid | None = None
    # The typical row's spread from group effects that are still taken to be normal.
    _normal_spread = 0.0

    def refined(self, q: Posteriors) -> NonConjugateFragment:
        layout, family = self.coefficients.layout, self.family
        if not (layout.levels and self.family.has_distribution):  # a loss may have kinks between the nodes
            return self
        # Continuous responses leave a group's effects nearly normal, and categories share them out alike.
        if self.predicted and (family.categories or not (family.discrete or family.atoms or family.bounds)):
            spreads = np.einsum("gii->g", q[self.coefficients].gaussian.noises[0])
            self._normal_spread = sqrt(np.median(spreads)) * self.family.discrete
            return self
        (own, shared, whole), *rest = self.survey(q)
        grid = _grid(layout.levels[0].border.width, own, shared, *rest)
        form = self if grid == self.grid else copy(self)
        form.grid = grid
        if len(layout.shapes) > 1:
            form._normal_spread = _quantile(shared if grid else whole, 0.5)
        else:
            form._normal_spread = 0.0 if grid else _quantile(own, 0.5)
        return form

    def survey(self, q: Posteriors) -> Totals:
        gaussian, names = q[self.coefficients].gaussian, list(self.predicted)
        return self.data.total(survey_spreads, self.family, self.rule, self.given(q), gaussian, names)

    def warnings(self, q: Posteriors) -> list[str]:
        return [*super().warnings(q), *self.small_group_warnings()]

    def small_group_warnings(self) -> list[str]:
        if self._normal_spread < 1:
            return []
        return [
            "Each group's rows say so little about its effects that their posterior is far from normal, and "
            "it could not be integrated exactly. The groups' standard deviations are probably understated. "
            "A model with fewer effects for each group is more accurate.",
        ]

    def _sums(self, gaussian: StructuredGaussian, given: Given, sent: NormalMessage) -> LikelihoodSums:
        if self.grid is None:
            return super()._sums(gaussian, given, sent)
        integrand = Integrand.at(self.family, given, self.grid, gaussian, sent)
        integrand = replace(integrand, joint_rule=self.rule if self.predicted else None)
        # A group may span several parts, and then its likelihood needs a pass of its own.
        everywhere = None if isinstance(self.data, Observations) else self.data.total(sum_by_node, integrand)
        return self._total(given, sum_groups, integrand, everywhere)


def survey_spreads(
    data: Observations,
    family: Family,
    rule: Rule,
    given: Given,
    gaussian: StructuredGaussian,
    predicted: Sequence[str] = (),
) -> Totals:
    """Tallies of the own, shared and whole spreads, then the rest of `_grid`'s arguments."""
    codes, (place, effects), noises = data.first.levels[0].codes, data.finest_effects, gaussian.noises[0]
    means, variances = data.moments(gaussian)
    means += data.offsets
    own_part = (place, place) * (means.ndim - 1)
    direction = np.eye(len(means))[place, :, None] if own_part else 1.0
    skewness = np.empty(len(data))

    def some_rows(rows: slice) -> Totals:
        known, y, whole = {**given, **data.known(rows)}, data.response[rows], variances[own_part][rows]
        own = np.einsum("ni,nij,nj->n", effects[rows], noises.take(codes[rows], axis=0), effects[rows])
        further = {
            name: family.parameter(name).link.inverse(means[k, rows]) for k, name in enumerate(predicted, 1)
        }
        shared, width = np.maximum(whole - own, 0), 1.0 if place else family.width(known | further)
        step = 0.1 * width
        w, w_above = (
            data.weigh(
                rule(y, means[..., rows] + shift * direction, variances[..., rows], known).w[own_part], rows
            )
            for shift in (0, step)
        )
        skewness[rows] = (w_above - w) / step * own**1.5
        weights = None if data.weights is None else data.weights[rows]
        tallies = [_tally(np.sqrt(each) / width, weights) for each in (own, shared, whole)]
        n_idle = np.count_nonzero(~effects[rows].any(axis=1))
        return Totals((np.array(tallies), np.abs(w).sum(), np.abs(w) @ (shared / width), n_idle))

    tallies, *rest = reduce(add, in_threads(some_rows, spans(len(data), CHUNK_ROWS)))
    return Totals((tallies, np.bincount(codes, skewness, len(noises)), *rest))


def _grid(
    n_effects: int, own: Array, shared: Array, skewness: Array, precision: float, blur: float, n_idle: int
) -> QuadratureGrid | None:
    """`blur` is Σ |w| Var(δ) / width and `precision` is Σ |w|. Idle rows have nothing but δ to vary."""
    spread = _quantile(own, 0.9)
    # A normal misses about skewness² / 12 of each group's log likelihood.
    needless = spread < _WIDE and skewness @ skewness / 12 < _NEGLIGIBLE * sqrt(len(skewness)) / 3
    group_nodes = _nodes(_GROUP_NODES.get(n_effects, {}), spread)
    if needless or not group_nodes:
        return None
    if blur / 2 < _NEGLIGIBLE * sqrt(precision) and not n_idle:
        return QuadratureGrid(n_effects, group_nodes, 1)
    return QuadratureGrid(n_effects, group_nodes, _nodes(_SHARED_NODES, _quantile(shared, 0.95)))


def _nodes(table: dict[float, int], spread: float) -> int:
    return next((count for limit, count in table.items() if spread <= limit), 0)


def _tally(spreads: Array, weights: Array | None) -> Array:
    return np.bincount(np.fmin(spreads / _BIN, _N_BINS - 1).astype(np.intp), weights, _N_BINS)


def _quantile(tally: Array, probability: float) -> float:
    below = np.cumsum(tally)
    return _BIN * (0.5 + float(below.searchsorted(probability * below[-1], "right")))
