"""The likelihood with each group's effects integrated by quadrature, where a normal would fit them badly.

With few discrete rows in a group, its posterior is skewed, and treating it as normal understates the
variance between groups. So write a row's predictor as η = m + z'ε + δ, where ε is its group's departure
given all the other coefficients, and δ ~ N(0, r) is what those add. ε gets its best distribution of
any shape, on a Gauss-Hermite grid: its normal one, less the message that the rows last sent,
times exp(Σ E_δ ℓ). The result is still a lower bound, and a tighter one.

The rows then send the (w, h) that give the normal posterior the same mean and variance:
w = -Cov(ℓ', η) / Var(η) and h = E ℓ' + w E η.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.fragments.base import NonConjugateFragment, Posteriors
from spvmp.fragments.likelihood import Likelihood, LikelihoodSums, Sites
from spvmp.fragments.quadrature import Expected, Given, gauss_hermite
from spvmp.linalg import blocks
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.threads import in_threads

# Nodes along each of a group's 1, 2 or 3 effects, for a spread of z'ε up to each limit, and beyond.
_SPREADS = np.array([0.4, 0.75, 1.1, 1.6])
_GROUP_NODES = {1: (5, 7, 11, 15, 25), 2: (4, 4, 5, 7, 9), 3: (3, 4, 4, 5, 5)}
_SHARED_SPREADS, _SHARED_NODES = np.array([0.45, 0.9, 2.0]), (2, 3, 5, 9)
# An error below this many posterior standard deviations is not worth quadrature.
_NEGLIGIBLE = 0.03
_CHUNK_VALUES = 65_536


class GroupedLikelihood(Likelihood):
    """A likelihood that, when refined, integrates over the finest eliminated groups if they need it."""

    def refined(self, q: Posteriors) -> NonConjugateFragment:
        levels = self.coefficients.layout.levels
        if not levels or levels[0].border.width not in _GROUP_NODES:
            return self
        gaussian, data, given = q[self.coefficients].gaussian, self.data, self.given(q) | self.data.known()
        codes, effects, _ = data.rows[0].levels[0]
        means, variances = data.rows[0].moments(gaussian)
        own = np.einsum("ni,nij,nj->n", effects, gaussian.noises[0][codes], effects)
        shared, width = np.maximum(variances - own, 0), self.family.width(given)
        step = 0.1 * width
        w, w_above = (
            data.weigh(self.rule(data.response, means + data.offsets[0] + shift, variances, given).w)
            for shift in (0, step)
        )
        # A normal misses about skewness² / 12 of each group's log likelihood.
        skewness = np.bincount(codes, (w_above - w) / step * own**1.5)
        spread = np.sqrt(data.quantile(own / width**2, 0.9))
        if spread < _SPREADS[1] and skewness @ skewness / 12 < _NEGLIGIBLE * np.sqrt(len(skewness)) / 3:
            return self
        group_nodes = _GROUP_NODES[effects.shape[1]][_SPREADS.searchsorted(spread)]
        shared_spread = np.sqrt(data.quantile(shared / width**2, 0.95))
        shared_nodes = _SHARED_NODES[_SHARED_SPREADS.searchsorted(shared_spread)]
        if (
            np.abs(w) @ shared / 2 < _NEGLIGIBLE * width * np.sqrt(np.abs(w).sum())
            and effects.any(axis=1).all()
        ):
            shared_nodes = 1
        return _IntegratedGroups(self, group_nodes, shared_nodes)


@dataclass(frozen=True)
class _Chunk:
    """Whole groups, and their rows in order."""

    groups: Array
    counts: Array
    starts: Array
    rows: Array


class _IntegratedGroups(Likelihood):
    def __init__(self, plain: Likelihood, group_nodes: int, shared_nodes: int) -> None:
        super().__init__(plain.family, plain.coefficients, plain.parameters, plain.data)
        codes, self.effects, _ = self.data.rows[0].levels[0]
        nodes, weights = gauss_hermite(group_nodes)
        places = np.array(list(product(range(group_nodes), repeat=self.effects.shape[1])))
        self.nodes_t, self.log_weights = nodes[places], np.log(weights[places]).sum(axis=1)
        self.squares_t = np.einsum("ki,kj->kij", self.nodes_t, self.nodes_t).reshape(len(places), -1)
        self.shared_rule = gauss_hermite(shared_nodes)
        self.chunks = _chunks(codes, _CHUNK_VALUES // (len(places) * shared_nodes))

    @property
    def work(self) -> float:
        return super().work + 1e5 + 15 * len(self.data) * len(self.nodes_t) * len(self.shared_rule[0])

    def _sums(self, gaussian: Gaussian, given: Given, sent: NormalMessage) -> LikelihoodSums:
        assert sent.products is not None
        data, layout = self.data, gaussian.layout
        means, variances = data.rows[0].moments(gaussian)
        predictors, sites = means + data.offsets[0], Sites(data, means)
        # With ε = Lt and t standard normal, the sent message is exp(pull't - t' stiffness t / 2).
        roots = blocks.square_root(gaussian.noises[0])
        transposed = roots.transpose(0, 2, 1)
        gradient = sent.products.linear - sent.products.times(layout, gaussian.basis_mean)
        pull = sent.scale * blocks.apply(transposed, layout.effects(gradient, layout.levels[0].factor))
        stiffness = sent.scale * blocks.multiply(blocks.multiply(transposed, sent.products.blocks[0]), roots)

        def some_groups(chunk: _Chunk) -> Array:
            rows, stiff = chunk.rows, stiffness[chunk.groups]
            loadings = np.einsum(
                "ni,nij->jn", self.effects[rows], roots[chunk.groups].repeat(chunk.counts, 0)
            )
            cavity = (
                self.squares_t @ stiff.reshape(len(stiff), -1).T / 2 - self.nodes_t @ pull[chunk.groups].T
            )
            cavity += self.log_weights[:, None] - np.einsum("gii->g", stiff) / 2
            value, expected = self._integrate(
                chunk, predictors[rows], variances[rows], loadings, cavity, given
            )
            totals = sites.record(rows, expected)
            totals[0] += value
            return totals

        return sites.sums(in_threads(some_groups, self.chunks))

    def _integrate(
        self, chunk: _Chunk, m: Array, v: Array, loadings: Array, cavity: Array, given: Given
    ) -> tuple[float, Expected]:
        """The groups' summed log integrals, and the rows' expectations. Nodes run down each array."""
        data, t = self.data, self.nodes_t
        y, known = data.response[chunk.rows], {**given, **data.known(chunk.rows)}
        r = np.maximum(v - np.einsum("jn,jn->n", loadings, loadings), 1e-12 * v + 1e-30)
        eta = t @ loadings
        eta += m
        deltas, delta_weights = self.shared_rule
        if len(deltas) == 1:
            value, slope, *others = self.family.terms(y, eta, known)
        else:
            terms = self.family.terms(y, eta + deltas[:, None, None] * np.sqrt(r), known)
            value, slope, *others = (_average(delta_weights, each) for each in terms)

        log_mass = cavity + np.add.reduceat(data.weigh(value, chunk.rows), chunk.starts, axis=1)
        peak = log_mass.max(axis=0)
        mass = np.exp(log_mass - peak)
        total = mass.sum(axis=0)
        mass /= total
        mean_t = t.T @ mass
        covariance_t = (self.squares_t.T @ mass).reshape(len(mean_t), len(mean_t), -1) - mean_t * mean_t[
            :, None
        ]

        mass = mass.repeat(chunk.counts, axis=1)
        shift = np.einsum("jn,jn->n", loadings, mean_t.repeat(chunk.counts, axis=1))
        spread = np.einsum("in,ijn,jn->n", loadings, covariance_t.repeat(chunk.counts, axis=2), loadings)
        weighted = mass * slope
        mean_slope = weighted.sum(axis=0)
        covariance = np.einsum("jn,jn->n", loadings, t.T @ weighted) - mean_slope * shift
        if len(deltas) == 1:
            w = -covariance / spread
            remainder = -w * r / 2
        else:
            through_delta = np.einsum("kn,kn->n", mass, _average(delta_weights * deltas, terms[1]))
            w = -(covariance + np.sqrt(r) * through_delta) / (spread + r)
            remainder = np.zeros_like(w)
        parameters = tuple(np.einsum("kn,kn->n", mass, power) for g in others for power in (g, g * g))
        return float((peak + np.log(total)).sum()), Expected(remainder, mean_slope + w * shift, w, parameters)


def _average(weights: Array, values: Array) -> Array:
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])


def _chunks(codes: Array, most_rows: int) -> list[_Chunk]:
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    groups = np.flatnonzero(counts)
    counts = counts[groups]
    starts = np.concatenate([[0], np.cumsum(counts)])
    cuts = np.unique([*starts.searchsorted(np.arange(0, len(codes), most_rows)), len(groups)])
    return [
        _Chunk(groups[a:b], counts[a:b], starts[a:b] - starts[a], order[starts[a] : starts[b]])
        for a, b in pairwise(cuts)
    ]
