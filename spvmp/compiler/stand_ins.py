"""One made-up row for each small binary group, which takes over most of what its frozen rows say.

A few binary rows make a likelihood nothing like a normal, so their message suits only the posterior
it was made at, and later rows or another variance move that far. A stand-in has a binomial likelihood,
and so a message that can be refreshed. It has its group's share of successes and mean design row.
Its weight and offset are chosen so that it sends what the group's rows last did, and that much is
taken out of the frozen message. So nothing changes until the posterior moves.
"""

from dataclasses import dataclass

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.fragments.families import Family
from spvmp.fragments.observations import Observations
from spvmp.fragments.quadrature import gauss_hermite
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout
from spvmp.linalg.rows import arrange
from spvmp.linalg.sparse_rows import GroupRows, SparseRows

# A group whose rows give its intercept this much precision is close enough to normal.
_LEAST_PRECISION, _MOST_PRECISION = 1e-8, 10.0
# The rest stays frozen, which bounds the harm of a stand-in that matches badly.
_SHARE = 0.95
_NODES, _STEPS, _LONGEST_STEP = 25, 12, 0.5


@dataclass(frozen=True)
class StandIns:
    """At the old posterior, these rows' term of the bound was `value`, and their message was `sent`."""

    rows: SparseRows
    successes: Array
    weights: Array
    offsets: Array
    sent: NormalMessage
    value: float

    @classmethod
    def of(
        cls, family: Family, message: NormalMessage, gaussian: Gaussian, shares: Array, offset: float
    ) -> "StandIns | None":
        """`shares` has each group's share of successes, and `offset` is that of a typical row."""
        assert message.products is not None
        products, layout = message.products, gaussian.layout
        precisions = message.scale * products.blocks[0].ravel()
        groups = np.flatnonzero((precisions > _LEAST_PRECISION) & (precisions < _MOST_PRECISION))
        if not len(groups):
            return None
        values = products.borders[0][groups, 0] / products.blocks[0][groups, 0]
        columns = np.tile(np.arange(layout.n_basis, dtype=np.int32), (len(groups), 1))
        rows = SparseRows(columns, values, (GroupRows(groups.astype(np.int32), np.ones((len(groups), 1))),))
        arranged, w = arrange(layout, rows), _SHARE * precisions[groups]
        means, variances = arranged.moments(gaussian)
        slopes = _SHARE * message.scale * products.linear[layout.n_basis + groups] - w * means
        weights, offsets, slopes, value = _matched(
            family, shares[groups], means, variances, w, slopes, offset
        )
        sent = NormalMessage(arranged.cross_products(w, slopes + w * means))
        return cls(rows, shares[groups], weights, offsets, sent, value)

    def observations(self, layout: Layout) -> Observations:
        rows = arrange(layout, self.rows)
        return Observations(self.successes, (rows,), (self.offsets,), self.weights, np.ones(len(rows)))


def _matched(
    family: Family, y: Array, m: Array, v: Array, w: Array, slopes: Array, offset: float
) -> tuple[Array, Array, Array, float]:
    """Weights and offsets at which rows send the curvature w, and nearly these slopes, when η ~ N(m, v).

    Also returns the slopes that they do send, and their term of the bound. Messages are made as in
    `group_quadrature`, of which this is the case of one row to a group.
    """
    nodes, masses = gauss_hermite(_NODES)
    departures, given = nodes[:, None] * np.sqrt(v), {"trials": 1.0}
    cavity = np.log(masses)[:, None] - slopes * departures + w * (departures**2 - v) / 2
    offsets, step = np.full(len(y), offset), np.zeros(len(y))
    weights = w / family.expectations(y, m + offsets, v, given).w.clip(_LEAST_PRECISION)
    for _ in range(_STEPS):
        offsets += step
        value, slope = family.terms(y, m + offsets + departures, given)
        log_mass = cavity + weights * value
        mass = np.exp(log_mass - (peak := log_mass.max(axis=0)))
        mass /= (total := mass.sum(axis=0))
        shift = (mass * departures).sum(axis=0)
        centred = departures - shift
        curvature = -(mass * slope * centred).sum(axis=0) / (mass * centred**2).sum(axis=0)
        weights = w / np.fmax(curvature, _LEAST_PRECISION)
        sent = weights * (mass * slope).sum(axis=0) + w * shift
        step = np.clip((sent - slopes) / w, -_LONGEST_STEP, _LONGEST_STEP)
    return (
        weights,
        offsets,
        sent,
        float((peak + np.log(total) + weights * family.log_constant(y, given)).sum()),
    )
