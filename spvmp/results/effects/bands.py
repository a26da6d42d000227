"""Pointwise and simultaneous bands for a curve, or for a weighted sum of curves."""

from dataclasses import dataclass, replace

import numpy as np

from spvmp.arguments import check_draws
from spvmp.arrays import Array
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.draws import RowsByPlace
from spvmp.posterior.fitted import take_rows
from spvmp.posterior.marginals import draw_summaries
from spvmp.posterior.scales import PredictionScale

# For what has no closed form. The seed is fixed, so the same fit always gives the same table.
_DRAWS = 4096
_SEED = 0
_POINTS_AT_ONCE = 2000


@dataclass(frozen=True)
class Combination:
    """At each point, the sum over parts j of `weights[j]` × the `scale` at part j's row.

    `rows` holds one part after another. `weights` is (parts, points), and a lone part's are 1.
    """

    scale: PredictionScale
    rows: RowsByPlace
    weights: Array

    def __len__(self) -> int:
        return self.weights.shape[1]

    def summaries(self, lengths: Array, level: float, simultaneous: bool) -> Array:
        """(points, 4). A simultaneous band holds over each curve, whose points number `lengths`."""
        if simultaneous and np.ptp(lengths):
            curves = np.split(np.arange(len(self)), np.cumsum(lengths)[:-1])
            return np.vstack(
                [self._take(each).summaries(np.array([len(each)]), level, True) for each in curves]
            )
        run = int(lengths[0]) if simultaneous else 1
        batches = spans(len(self) // run, max(_POINTS_AT_ONCE // run, 1))
        parts = (self._take(np.arange(runs.start * run, runs.stop * run)) for runs in batches)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.vstack([part._summaries(run, level) for part in parts])

    def _take(self, points: Array) -> "Combination":
        starts = len(self) * np.arange(len(self.weights))
        rows = {
            place: take_rows(each, np.add.outer(starts, points).ravel()) for place, each in self.rows.items()
        }
        return replace(self, rows=rows, weights=self.weights[:, points])

    def _summaries(self, run: int, level: float) -> Array:
        scale, lone = self.scale, len(self.weights) == 1
        found = scale.summaries(self.rows, level) if lone else self._exact_summaries(level)
        if found is not None and run == 1:
            return found
        # A lone curve's band is found on the link scale, where it is nearly symmetric, and then mapped.
        outer = scale.inverse if lone and not scale.composite else None
        count, rng = check_draws(_DRAWS, self.weights.size), np.random.default_rng(_SEED)
        draws = self._sum((replace(scale, inverse=None) if outer else scale).draw(self.rows, count, rng))
        found = draw_summaries(draws, level) if found is None else found
        if run > 1:
            band = simultaneous_band(draws.reshape(-1, run, _DRAWS), level)
            lower, upper = band if outer is None else np.sort(outer(band), axis=0)
            found[:, 2], found[:, 3] = np.fmin(found[:, 2], lower), np.fmax(found[:, 3], upper)
        return found

    def _exact_summaries(self, level: float) -> Array | None:
        """Those of a sum that is linear in the shared coefficients."""
        scale, rows = self.scale, self.rows[self.scale.place]
        if not scale.is_linear or any((part.codes != -1).any() for part in rows.matrix.groups):
            return None
        columns = self._sum(rows.matrix.shared_columns(scale.model.design.predictors[scale.place].transform))
        offsets = np.zeros(len(self)) if rows.offset is None else self._sum(rows.offset)
        return scale.predictor.combinations(columns).shifted(offsets).summaries(level)

    def _sum(self, values: Array) -> Array:
        return np.einsum(
            "jp,jp...->p...", self.weights, values.reshape(*self.weights.shape, *values.shape[1:])
        )


def simultaneous_band(draws: Array, level: float) -> Array:
    """(2, curves × points): the pointwise band, stretched until it holds `level` of whole curves."""
    lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=2, keepdims=True)
    # Each side has its own width, as the posterior may be skewed. Without spread, rounding is no miss.
    least = 1e-8 * (upper - lower).max(axis=1, keepdims=True) + np.finfo(float).tiny
    below, above = np.maximum(middle - lower, least), np.maximum(upper - middle, least)
    worst = np.maximum((middle - draws) / below, (draws - middle) / above).max(axis=1)
    stretch = np.quantile(worst, level, axis=1)[:, None, None]
    return np.stack([middle - stretch * below, middle + stretch * above]).reshape(2, -1)
