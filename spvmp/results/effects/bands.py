"""Pointwise and simultaneous bands for a curve, or for a weighted sum of curves."""

from dataclasses import dataclass, replace

import numpy as np

from spvmp.arguments import check_draws
from spvmp.arrays import Array
from spvmp.design.rows import PredictorRows
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.fitted import take_rows
from spvmp.posterior.linear_predictor import LinearPredictor, draw_labels, shared_columns
from spvmp.posterior.marginals import NormalMixture, draw_summaries, linear_mixture
from spvmp.results.effects.prediction import Inverse

# For what has no closed form. The seed is fixed, so the same fit always gives the same table.
_DRAWS = 4096
_SEED = 0
_POINTS_AT_ONCE = 2000


@dataclass(frozen=True)
class Combination:
    """At each point, the sum over parts j of `weights[j]` × inverse(the linear predictor at part j's row).

    `rows` holds one part after another. `weights` is (parts, points), and a lone part's are 1.
    """

    predictor: LinearPredictor
    inverse: Inverse | None
    rows: PredictorRows
    weights: Array

    def __len__(self) -> int:
        return len(self.rows.matrix) // len(self.weights)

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
        rows = take_rows(self.rows, np.add.outer(starts, points).ravel())
        return replace(self, rows=rows, weights=self.weights[:, points])

    def _summaries(self, run: int, level: float) -> Array:
        # A lone curve's band is found on the link scale, where it is nearly symmetric, and then mapped.
        outer = self.inverse if len(self.weights) == 1 else None
        mixture = self._mixture()
        if mixture is not None and run == 1:
            return mixture.summaries(level, outer)
        draws = self._draws()
        found = draw_summaries(draws, level) if mixture is None else mixture.summaries(level, outer)
        if run > 1:
            band = _simultaneous(draws.reshape(-1, run, _DRAWS), level)
            lower, upper = band if outer is None else outer(band)
            found[:, 2], found[:, 3] = np.fmin(found[:, 2], lower), np.fmax(found[:, 3], upper)
        return found

    def _mixture(self) -> NormalMixture | None:
        """The posterior in closed form, if it has one."""
        if len(self.weights) == 1:
            return self.predictor.marginal(self.rows)
        if self.inverse is not None or any((part.codes != -1).any() for part in self.rows.matrix.groups):
            return None
        model, fitted = self.predictor.model, self.predictor.posterior
        transform = model.design.predictors[self.predictor.place].transform
        columns = self._sum(shared_columns(self.rows.matrix, transform))
        mixture = linear_mixture(model.posterior.weights, fitted.mean, fitted.covariance, columns)
        return (
            mixture
            if self.rows.offset is None
            else replace(mixture, means=mixture.means + self._sum(self.rows.offset))
        )

    def _draws(self) -> Array:
        """(points, draws), on the link scale for a lone part."""
        rng = np.random.default_rng(_SEED)
        picks = draw_labels(self.predictor.model, check_draws(_DRAWS, len(self.rows.matrix)), rng)
        drawn = self.predictor.draw(self.rows, picks, rng).T
        return self._sum(drawn if self.inverse is None or len(self.weights) == 1 else self.inverse(drawn))

    def _sum(self, values: Array) -> Array:
        return np.einsum(
            "jp,jp...->p...", self.weights, values.reshape(*self.weights.shape, *values.shape[1:])
        )


def _simultaneous(draws: Array, level: float) -> Array:
    """(2, curves × points): the pointwise band, stretched until it holds `level` of whole curves."""
    lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=2, keepdims=True)
    # Each side has its own width, as the posterior may be skewed. Without spread, rounding is no miss.
    least = 1e-8 * (upper - lower).max(axis=1, keepdims=True) + np.finfo(float).tiny
    below, above = np.maximum(middle - lower, least), np.maximum(upper - middle, least)
    worst = np.maximum((middle - draws) / below, (draws - middle) / above).max(axis=1)
    stretch = np.quantile(worst, level, axis=1)[:, None, None]
    return np.stack([middle - stretch * below, middle + stretch * above]).reshape(2, -1)
