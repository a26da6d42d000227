"""The likelihood fragment of proportional hazards.

Row i spends Δ_ij of the baseline's clock in interval j, where its log hazard is η_i + g_j. That is a Poisson
likelihood over rows and intervals, with w_ij = Δ_ij E exp(η_i + g_j). Its message needs only three sums of w:
by row, by interval, and by row against the baseline's basis. So the rows are never expanded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.distributions.quadrature import Given
from spvmp.families import Poisson
from spvmp.families.expectations.knowles_minka_wand import with_tamed_tail
from spvmp.families.survival import Cox
from spvmp.fragments.base import Factor, Messages, Posteriors
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.general import LikelihoodSums
from spvmp.fragments.likelihoods.group_quadrature import Integrand, group_sites
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood, survey_spreads
from spvmp.fragments.likelihoods.observations import Observations, RowSource, Totals
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.borders import Border, DenseBorder
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.kernels.threads import in_threads, spans

# Rows are multiplied as a sparse matrix in blocks, and written out by interval in chunks that stay in cache.
_BLOCK_ROWS, _CHUNK_ROWS = 65_536, 1024
# The variance of a log hazard from which the Poisson likelihood's tail is tamed.
_TAME_FROM = 1.0
_LEAST = 1e-100


@dataclass(frozen=True)
class _Block:
    """Some `rows` of one stratum, in order of time. `entries` and `exits` are on the clock."""

    stratum: int
    rows: Array
    matrix: sparse.csr_array
    entries: Array | None
    exits: Array
    weights: Array


class _Moments(NamedTuple):
    """Of all the coefficients in the basis, their mean and covariance with the baseline's; then of each η."""

    mean: Array
    covariance: Array
    row_means: Array
    row_variances: Array


class _Expected(NamedTuple):
    """Sums of the expected events, of their slope in the log hazard, and of w, in that order.

    They are `by_row`, and by stratum and interval. `cross` is C'W times the baseline's basis.
    """

    by_row: Array
    by_interval: Array
    cross: Array


class ProportionalHazardsLikelihood(GroupedLikelihood):
    data: Observations

    def __init__(self, family: Cox, coefficients: Coefficients, data: Observations) -> None:
        super().__init__(family, coefficients, {}, data)
        self.baseline, self.layout = family.baseline, coefficients.layout
        baseline, known = family.baseline, data.extras
        self.weights, self.ticks = data.weigh(np.ones(len(data))), baseline.clock(baseline.breaks)
        self.events = self.weights * np.isfinite(known["upper"])
        entries, strata = np.maximum(known.get("entry", np.zeros(len(data))), 0), known["stratum"]
        exits = baseline.untied(data.response, entries, self.events)
        count, size = len(baseline.centres), len(baseline.basis)
        cells = strata * size + baseline.interval(exits)
        self.events_by_interval = np.bincount(cells, self.events, count * size).reshape(count, size)
        self.log_speeds = float(self.events @ baseline.log_speed(exits))
        self.columns = len(self.layout.transform) + np.arange(-baseline.centres.size, 0)
        self.border_places = [_places(level.border, self.columns) for level in self.layout.levels]

        matrix = sparse.hstack([data.first.root_matrix, *data.first.level_matrices], format="csr")
        by_stratum = np.split(np.lexsort((exits, strata)), np.cumsum(np.bincount(strata))[:-1])
        self.blocks = [
            _Block(
                stratum,
                rows,
                matrix[rows],
                baseline.clock(entries[rows]) if "entry" in known else None,
                baseline.clock(exits[rows]),
                self.weights[rows],
            )
            for stratum, own in enumerate(by_stratum)
            for rows in (own[span] for span in spans(len(own), _BLOCK_ROWS))
        ]

    def first_messages(self) -> Messages:
        """A Newton step from no effects. Counting each event as curvature keeps it short."""
        size, zeros = self.blocks[0].matrix.shape[1], np.zeros(self.n_rows)
        at = _Moments(np.zeros(size), np.zeros((size, len(self.columns))), zeros + self.data.offsets, zeros)
        expected = self._expected(at)
        expected.by_row[2] += self.events
        expected.by_interval[2] += self.events_by_interval
        return {self.coefficients: NormalMessage(self._products(at, expected))}

    def survey(self, q: Posteriors) -> Totals:
        at = self._moments(gaussian := q[self.coefficients].gaussian)
        return survey_spreads(
            self._as_counts(at, self._expected(at)), Poisson(), Poisson().expectations, {}, gaussian
        )

    def baseline_at(self, q: Posteriors) -> tuple[Array, float]:
        """The baseline's heights, and the degrees of freedom that it adds for each row."""
        at = self._moments(gaussian := q[self.coefficients].gaussian)
        expected = self._expected(at)
        df = gaussian.trace(self._products(at, expected)) - expected.by_row[2] @ at.row_variances
        return self.baseline.heights(gaussian.mean[: self.layout.n_shared]), float(df / self.weights.sum())

    def _sums(self, gaussian: StructuredGaussian, given: Given, sent: NormalMessage) -> LikelihoodSums:
        at, baseline = self._moments(gaussian), self.baseline
        expected = self._expected(at)
        heights = np.log(baseline.heights(at.mean[: len(self.layout.transform)]))
        value = self.log_speeds + self.events @ at.row_means + np.vdot(self.events_by_interval, heights)
        if self.grid is None:
            value -= expected.by_row[0].sum()
        else:
            counts = self._as_counts(at, expected)
            sites, totals = group_sites(counts, Integrand.at(Poisson(), {}, self.grid, gaussian, sent), None)
            value += np.sum(totals) - self.events @ (sites.means + counts.offsets)
            # Each row's cells are scaled alike, to give the site that integrating its group has found.
            wanted = np.array([self.events - sites.h + sites.w * sites.means, sites.w])
            expected = self._expected(at, wanted / np.maximum(expected.by_row[1:], _LEAST))
        return LikelihoodSums(float(value), self._products(at, expected), np.empty(0))

    def _as_counts(self, at: _Moments, expected: _Expected) -> Observations:
        """Poisson rows whose likelihood changes with their groups' effects just as these rows' does."""
        logs = np.log(np.maximum(expected.by_row[0] / self.weights, _LEAST))
        offsets = self.data.offsets + logs - at.row_means - at.row_variances / 2
        return replace(self.data, response=self.events / self.weights, offsets=offsets, extras={})

    def _moments(self, gaussian: StructuredGaussian) -> _Moments:
        pairs = zip(gaussian.level_covariances, self.border_places, strict=True)
        covariance = np.vstack(
            [
                gaussian.basis_covariance[:, self.columns],
                *(each.border.take(places) for each, places in pairs),
            ]
        )
        means, variances = self.data.moments(gaussian)
        return _Moments(gaussian.basis_mean, covariance, means + self.data.offsets, variances)

    def _products(self, at: _Moments, expected: _Expected) -> CrossProducts:
        baseline, layout, (by_row, by_interval, cross) = self.baseline, self.layout, expected
        products = self.data.first.cross_products(by_row[2], self.events - by_row[1])
        for stratum, own in enumerate(self.columns[baseline.places]):
            basis = baseline.basis - baseline.centres[stratum]
            products.root[np.ix_(own, own)] += (basis.T * by_interval[2, stratum]) @ basis
            products.linear[own] += (self.events_by_interval[stratum] - by_interval[1, stratum]) @ basis
        products.root[:, self.columns] += cross[: (start := layout.n_basis)]
        products.root[self.columns] += cross[:start].T
        for border, places in zip(products.borders, self.border_places, strict=True):
            border.put(places, cross[start : (start := start + len(places))])
        return replace(products, linear=products.linear + products.times(layout, at.mean))

    def _expected(self, at: _Moments, scales: Array | None = None) -> _Expected:
        """`scales` (2, rows) multiply each row's slopes and its w."""
        shapes = (3, self.n_rows), (3, *self.events_by_interval.shape), at.covariance.shape
        total, places = _Expected(*map(np.zeros, shapes)), self.baseline.places
        found = in_threads(partial(self._of_block, at, scales), self.blocks)
        for block, own in zip(self.blocks, found, strict=True):
            total.by_row[:, block.rows] = own.by_row
            total.by_interval[:, block.stratum] += own.by_interval
            total.cross[:, places[block.stratum]] += own.cross
        return total

    def _of_block(self, at: _Moments, scales: Array | None, block: _Block) -> _Expected:
        places, count = self.baseline.places[block.stratum], len(block.rows)
        basis, own = self.baseline.basis - self.baseline.centres[block.stratum], self.columns[places]
        covariance = at.covariance[:, places]
        means, variances = basis @ at.mean[own], np.einsum("jk,jk->j", basis @ covariance[own], basis)
        row_means, row_variances = at.row_means[block.rows], at.row_variances[block.rows]
        ties, widths = block.matrix @ covariance, np.diff(self.ticks)
        factors = np.vstack(
            [np.ones(count), np.ones((2, count)) if scales is None else scales[:, block.rows]]
        )
        factors *= block.weights
        by_row, by_interval = np.empty((3, count)), np.zeros((3, len(basis)))
        for rows in spans(count, _CHUNK_ROWS):
            reached = slice(max(self.ticks[:-1].searchsorted(block.exits[rows][-1]), 1))
            starts = self.ticks[reached]
            exposure = np.clip(block.exits[rows, None] - starts, 0, widths[reached])
            if block.entries is not None:
                exposure -= np.clip(block.entries[rows, None] - starts, 0, widths[reached])
            m, half_v = row_means[rows, None] + means[reached], ties[rows] @ basis[reached].T
            half_v += (row_variances[rows, None] + variances[reached]) / 2
            if half_v.max() <= _TAME_FROM / 2:
                cells = [np.exp(m + half_v) * exposure] * 3
            else:
                tamed = with_tamed_tail(np.zeros(m.size), m.ravel(), 2 * half_v.ravel(), {})
                cells = [each.reshape(m.shape) * exposure for each in (-tamed.value, -tamed.slope, tamed.w)]
            for k, each in enumerate(cells):
                by_row[k, rows] = each @ np.ones(len(starts))
                by_interval[k, reached] += factors[k, rows] @ each
            ties[rows] = factors[2, rows, None] * (cells[2] @ basis[reached])
        return _Expected(by_row * factors, by_interval, block.matrix.T @ ties)


def _places(border: Border, columns: Array) -> Array:
    """(groups x effects, columns): where a border keeps these shared columns, all of which it must hold."""
    if isinstance(border, DenseBorder):
        starts = border.n_ancestral + border.shape[2] * np.arange(border.n_groups * border.width)
    else:
        starts = border.to_root(np.empty(border.shape)).indptr[:-1]
    return starts[:, None] + columns


@likelihood_for.register
def _proportional_hazards(
    family: Cox,
    coefficients: Coefficients,
    data: RowSource,
    predicted: Sequence[str],
    unit: float,
    classic: bool,
) -> Factor:
    assert isinstance(data, Observations)
    return ProportionalHazardsLikelihood(family, coefficients, data)
