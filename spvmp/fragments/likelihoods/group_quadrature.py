"""The passes over rows that integrate each group's effects by adaptive Gauss-Hermite quadrature
(Liu and Pierce, 1994).

Write a row's predictor as η = m + z'ε + δ, where ε is its group's departure given all the other
coefficients, and δ ~ N(0, r) is what those add. ε gets its best distribution of any shape on the grid:
its normal one, less the message that the rows last sent, times exp(Σ E_δ ℓ).

The rows then send the (w, h) that give the normal posterior the same mean and variance:
w = -Cov(ℓ', η) / Var(η) and h = E ℓ' + w E η. Nodes run down each array, and rows or groups along it.

With several predictors, ε moves only the one whose formula has the group. δ is then a vector, over which the
family's own joint rule averages.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.distributions.quadrature import Expected, Given, Rule, gauss_hermite
from spvmp.families import Family
from spvmp.fragments.likelihoods.general import LikelihoodSums, Sites
from spvmp.fragments.likelihoods.observations import Observations, Runs
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.kernels import blocks
from spvmp.linalg.kernels.threads import in_threads

_CHUNK_VALUES = 65_536


@dataclass(frozen=True)
class QuadratureGrid:
    """`group_nodes` along each of a group's effects, and `shared_nodes` for δ."""

    n_effects: int
    group_nodes: int
    shared_nodes: int

    @property
    def size(self) -> int:
        return int(self.group_nodes**self.n_effects * self.shared_nodes)

    @cached_property
    def rule(self) -> tuple[Array, Array, Array]:
        """For a standard normal t: a row of t and a row of tt' for each node, and the log weights."""
        nodes, weights = gauss_hermite(self.group_nodes)
        places = np.array(list(product(range(self.group_nodes), repeat=self.n_effects)))
        t = nodes[places]
        return t, np.einsum("ki,kj->kij", t, t).reshape(len(t), -1), np.log(weights[places]).sum(axis=1)


@dataclass(frozen=True)
class Integrand:
    """With ε = `roots` t, the message that the rows last sent is exp(pull't - t' stiffness t / 2)."""

    family: Family
    given: Given
    grid: QuadratureGrid
    gaussian: StructuredGaussian
    roots: Array
    pull: Array
    stiffness: Array
    joint_rule: Rule | None = None

    @classmethod
    def at(
        cls,
        family: Family,
        given: Given,
        grid: QuadratureGrid,
        gaussian: StructuredGaussian,
        sent: NormalMessage,
    ) -> "Integrand":
        assert sent.products is not None
        layout, roots = gaussian.layout, blocks.square_root(gaussian.noises[0])
        transposed = roots.transpose(0, 2, 1)
        gradient = sent.products.linear - sent.products.times(layout, gaussian.basis_mean)
        pull = sent.scale * blocks.apply(transposed, layout.effects(gradient, layout.levels[0].factor))
        stiffness = sent.scale * blocks.multiply(blocks.multiply(transposed, sent.products.blocks[0]), roots)
        return cls(family, given, grid, gaussian, roots, pull, stiffness)

    def cavity(self, groups: Array) -> Array:
        """The log mass of each node before the rows speak."""
        (t, squares, log_weights), stiffness = self.grid.rule, self.stiffness[groups]
        cavity = squares @ stiffness.reshape(len(groups), -1).T / 2 - t @ self.pull[groups].T
        cavity += log_weights[:, None] - np.einsum("gii->g", stiffness) / 2
        return cavity


def sum_by_node(data: Observations, integrand: Integrand) -> Array:
    """For each group, its number of rows here and then their Σ E_δ ℓ at each node."""
    rows = _rows(data, integrand)
    sums = np.zeros((len(integrand.roots), 1 + len(integrand.grid.rule[0])))

    def some_groups(chunk: Runs) -> None:
        sums[chunk.groups] = np.vstack([chunk.counts, rows.at_nodes(chunk).by_group]).T

    in_threads(some_groups, rows.chunks)
    return sums


def sum_groups(data: Observations, integrand: Integrand, everywhere: Array | None) -> LikelihoodSums:
    """What these rows contribute. `everywhere` is `sum_by_node` of all rows, unless these are all of them."""
    sites, totals = group_sites(data, integrand, everywhere)
    return sites.sums(totals)


def group_sites(
    data: Observations, integrand: Integrand, everywhere: Array | None
) -> tuple[Sites, list[Array]]:
    """The same row by row, with each chunk's totals."""
    rows = _rows(data, integrand)
    sites = Sites(data, rows.means)

    def some_groups(chunk: Runs) -> Array:
        terms = rows.at_nodes(chunk)
        log_mass, share = integrand.cavity(chunk.groups), 1.0
        if everywhere is None:
            log_mass += terms.by_group
        else:
            log_mass += everywhere[chunk.groups, 1:].T
            share = chunk.counts / everywhere[chunk.groups, 0]  # so that each integral counts once
        peak = log_mass.max(axis=0)
        mass = np.exp(log_mass - peak)
        total = mass.sum(axis=0)
        totals = sites.record(chunk.rows, terms.expected(integrand.grid, chunk.counts, mass / total))
        totals[0] += (share * (peak + np.log(total))).sum()
        return totals

    return sites, in_threads(some_groups, rows.chunks)


class _Terms(NamedTuple):
    """The family's terms at each node, averaged over δ. Then η = m + `loadings`' t + δ."""

    loadings: Array
    r: Array
    by_group: Array  # Σ ℓ
    slope: Array
    slope_by_delta: Array | None  # ℓ' δ / √r, unless δ is left out
    others: list[Array]

    def expected(self, grid: QuadratureGrid, counts: Array, mass: Array) -> Expected:
        return _expected(grid, counts, mass, self)


class _JointTerms(NamedTuple):
    """The joint rule at each node. The predictor at `place` has these `loadings`, and the variance r in δ."""

    place: int
    loadings: Array
    r: Array
    by_group: Array
    at_nodes: Expected
    scale: (
        tuple[Array, Array] | None
    )  # the rows' weights and the second predictor's variance, if it is a scale

    def expected(self, grid: QuadratureGrid, counts: Array, mass: Array) -> Expected:
        lost = self._lost(grid.rule[0], counts, mass)
        k, mass, moves = self.place, mass.repeat(counts, axis=1), grid.rule[0] @ self.loadings

        def average(values: Array) -> Array:
            return np.einsum("...kn,kn->...n", values.reshape(*values.shape[:-1], *mass.shape), mass)

        shift = np.einsum("kn,kn->n", moves, mass)
        moves = (moves - shift).ravel()
        slope, w = average(self.at_nodes.slope), average(self.at_nodes.w)
        covariance = average(self.at_nodes.slope * moves) - w[k] * self.r
        w[k] = w[:, k] = -covariance / (average(moves * moves) + self.r)
        parameters = tuple(map(average, self.at_nodes.parameters))
        w[1, 1] -= lost
        remainder = lost * self.scale[1] / 2 if self.scale else np.zeros_like(shift)
        return Expected(remainder, slope + w[k] * shift, w, parameters)

    def _lost(self, t: Array, counts: Array, mass: Array) -> Array | float:
        """Each row's share of what not knowing ε costs the scale (Louis, 1982), beyond a regression on ε.

        A normal posterior misses that part, as it cannot widen a group's effects when the scale grows.
        """
        if self.scale is None:
            return 0.0
        slopes, lines = self.at_nodes.slope[1].reshape(len(t), -1), np.column_stack([np.ones(len(t)), t])
        totals = np.add.reduceat(slopes * self.scale[0], np.cumsum(counts) - counts, axis=1)
        gram = np.einsum("kg,ki,kj->gij", mass, lines, lines) + 1e-12 * np.eye(lines.shape[1])
        fitted = lines @ np.linalg.solve(gram, ((mass * totals).T @ lines)[..., None])[..., 0].T
        return np.einsum("kn,kn->n", slopes, (mass * (totals - fitted)).repeat(counts, axis=1))


class _Rows:
    def __init__(self, data: Observations, integrand: Integrand) -> None:
        self.data, self.integrand = data, integrand
        self.means, self.variances = data.moments(integrand.gaussian)
        self.predictors = self.means + data.offsets
        self.chunks = _chunks(data.by_group, _CHUNK_VALUES // integrand.grid.size)

    def at_nodes(self, chunk: Runs) -> _Terms:
        data, rows, family, grid = self.data, chunk.rows, self.integrand.family, self.integrand.grid
        y, v, known = data.response[rows], self.variances[rows], {**self.integrand.given, **data.known(rows)}
        roots = self.integrand.roots[chunk.groups].repeat(chunk.counts, 0)
        loadings = np.einsum("ni,nij->jn", data.first.levels[0].effects[rows], roots)
        r = np.maximum(v - np.einsum("jn,jn->n", loadings, loadings), 1e-12 * v + 1e-30)
        eta = grid.rule[0] @ loadings
        eta += self.predictors[rows]
        if grid.shared_nodes == 1:
            (value, slope, *others), by_delta = family.terms(y, eta, known), None
        else:
            deltas, weights = gauss_hermite(grid.shared_nodes)
            terms = family.terms(y, eta + deltas[:, None, None] * np.sqrt(r), known)
            value, slope, *others = (_average(weights, each) for each in terms)
            by_delta = _average(weights * deltas, terms[1])
        by_group = np.add.reduceat(data.weigh(value, rows), chunk.starts, axis=1)
        return _Terms(loadings, r, by_group, slope, by_delta, others)


class _JointRows:
    def __init__(self, data: Observations, integrand: Integrand, rule: Rule) -> None:
        self.data, self.integrand, self.rule = data, integrand, rule
        self.means, self.covariances = data.moments(integrand.gaussian)
        self.predictors = self.means + data.offsets
        self.chunks = _chunks(data.by_group, _CHUNK_VALUES // (2 * integrand.grid.size))
        self.place, self.effects = data.finest_effects

    def at_nodes(self, chunk: Runs) -> _JointTerms:
        data, k, t = self.data, self.place, self.integrand.grid.rule[0]
        roots = self.integrand.roots[chunk.groups].repeat(chunk.counts, 0)
        loadings, v = (
            np.einsum("ni,nij->jn", self.effects[chunk.rows], roots),
            self.covariances[k, k, chunk.rows],
        )
        r = np.maximum(v - np.einsum("jn,jn->n", loadings, loadings), 1e-12 * v + 1e-30)
        rows = np.tile(chunk.rows, len(t))
        means, covariances = self.predictors.take(rows, -1), self.covariances.take(rows, -1)
        means[k] += (t @ loadings).ravel()
        covariances[k, k] = np.tile(r, len(t))
        found = self.rule(
            data.response[rows], means, covariances, {**self.integrand.given, **data.known(rows)}
        )
        by_group = np.add.reduceat(
            data.weigh(found.value.reshape(len(t), -1), chunk.rows), chunk.starts, axis=1
        )
        scale = data.weigh(np.ones(len(r)), chunk.rows), self.covariances[1, 1, chunk.rows]
        is_scale = self.integrand.family.joint and len(means) == 2
        return _JointTerms(k, loadings, r, by_group, found, scale if is_scale else None)


def _rows(data: Observations, integrand: Integrand) -> _Rows | _JointRows:
    rule = integrand.joint_rule
    return _JointRows(data, integrand, rule) if rule else _Rows(data, integrand)


def _expected(grid: QuadratureGrid, counts: Array, mass: Array, terms: _Terms) -> Expected:
    """The rows' expectations under their groups' masses. The value is only what δ adds, if left out."""
    (t, squares, _), loadings, r = grid.rule, terms.loadings, terms.r
    mean_t = t.T @ mass
    covariance_t = (squares.T @ mass).reshape(len(mean_t), len(mean_t), -1) - mean_t * mean_t[:, None]
    mass = mass.repeat(counts, axis=1)
    shift = np.einsum("jn,jn->n", loadings, mean_t.repeat(counts, axis=1))
    spread = np.einsum("in,ijn,jn->n", loadings, covariance_t.repeat(counts, axis=2), loadings)
    weighted = mass * terms.slope
    mean_slope = weighted.sum(axis=0)
    covariance = np.einsum("jn,jn->n", loadings, t.T @ weighted) - mean_slope * shift
    if terms.slope_by_delta is None:
        w = -covariance / spread
        remainder = -w * r / 2
    else:
        through_delta = np.einsum("kn,kn->n", mass, terms.slope_by_delta)
        w = -(covariance + np.sqrt(r) * through_delta) / (spread + r)
        remainder = np.zeros_like(w)
    parameters = tuple(np.einsum("kn,kn->n", mass, power) for g in terms.others for power in (g, g * g))
    return Expected(remainder, mean_slope + w * shift, w, parameters)


def _average(weights: Array, values: Array) -> Array:
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])


def _chunks(runs: Runs, most_rows: int) -> list[Runs]:
    if len(runs.rows) <= most_rows:
        return [runs]
    starts = np.append(runs.starts, len(runs.rows))
    cuts = np.unique([*starts.searchsorted(np.arange(0, len(runs.rows), most_rows)), len(runs.groups)])
    return [
        Runs(runs.groups[a:b], runs.counts[a:b], starts[a:b] - starts[a], runs.rows[starts[a] : starts[b]])
        for a, b in pairwise(cuts)
    ]
