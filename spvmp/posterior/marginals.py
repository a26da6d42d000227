"""Summaries of quantities whose posterior is a mixture of normals, without random draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arguments import tails
from spvmp.arrays import Array
from spvmp.distributions.quadrature import gauss_hermite
from spvmp.linalg.kernels.threads import spans

SUMMARIES = ("mean", "sd", "lower", "upper")

# The most values in one temporary array: small enough to stay in the cache.
BLOCK = 1 << 17


@cache
def even_rule(count: int, reach: float) -> tuple[Array, Array]:
    """Evenly spaced nodes, which resolve a sharp integrand better than as many Gauss-Hermite nodes."""
    nodes = np.linspace(-reach, reach, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def rules_by_sharpness(sharpness: Array) -> Iterator[tuple[Array, tuple[Array, Array]]]:
    """Split rows by the rule they need. Sharpness is the normal's sd over the integrand's own scale."""
    rung = np.searchsorted([0.1, 0.4, 1.2, 5.0], sharpness)
    rules = gauss_hermite(4), gauss_hermite(7), gauss_hermite(20), even_rule(121, 12.0), even_rule(401, 9.0)
    for step in np.unique(rung):
        yield np.flatnonzero(rung == step), rules[step]


@dataclass(frozen=True)
class NormalMixture:
    """Quantity i is N(means[k, i], variances[k, i]) with probability weights[k]."""

    weights: Array
    means: Array
    variances: Array

    def __len__(self) -> int:
        return self.means.shape[1]

    def take(self, index: slice | Array) -> "NormalMixture":
        return NormalMixture(self.weights, self.means[:, index], self.variances[:, index])

    def shifted(self, offsets: Array) -> "NormalMixture":
        return NormalMixture(self.weights, self.means + offsets, self.variances)

    def moments(self) -> tuple[Array, Array]:
        mean = self.weights @ self.means
        return mean, self.weights @ (self.variances + (self.means - mean) ** 2)

    def quantile(self, probability: float | Array) -> Array:
        """By Halley's method, kept inside the bracket that the components' own quantiles make."""
        score, wanted = ndtri(probability), probability + np.zeros(len(self))
        sds = np.sqrt(self.variances)
        own = self.means + score * sds
        low, high = own.min(axis=0), own.max(axis=0)
        mean, variance = self.moments()
        narrowest = sds.min(axis=0)
        found = np.clip(mean + score * np.sqrt(variance), low, high)
        active = np.flatnonzero((high > low) & (narrowest > 0))
        for _ in range(100):
            if not len(active):
                break
            at, precision = found[active], 1 / sds[:, active]
            z = (at - self.means[:, active]) * precision
            excess = self.weights @ ndtr(z) - wanted[active]
            densities = np.exp(-z * z / 2) * precision / np.sqrt(2 * np.pi)
            density, bend = self.weights @ densities, self.weights @ (densities * z * precision)
            low[active] = below = np.where(excess < 0, at, low[active])
            high[active] = above = np.where(excess > 0, at, high[active])
            with np.errstate(all="ignore"):
                newton = -excess / density
                step = newton / np.clip(1 - newton * bend / (2 * density), 0.5, 2)
            inside = (at + step >= below) & (at + step <= above)
            found[active] = np.where(inside, at + step, (below + above) / 2)
            # Convergence is cubic, so after a step of 1e-3 sd about 1e-9 is left.
            settled = inside & (np.abs(step) < 1e-3 * narrowest[active])
            active = active[~settled & (found[active] != at)]
        return found

    def mapped_moments(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The mean and variance of an inverse link of each quantity, by quadrature."""
        mean, variance = np.empty(len(self)), np.empty(len(self))
        sds = np.sqrt(self.variances)
        for rows, (nodes, node_weights) in rules_by_sharpness(sds.max(axis=0)):
            weights = np.outer(node_weights, self.weights).ravel()
            for span in spans(len(rows), BLOCK // len(weights)):
                some = rows[span]
                with np.errstate(over="ignore", invalid="ignore"):
                    values = function(self.means[:, some] + nodes[:, None, None] * sds[:, some])
                    values = values.reshape(len(weights), -1)
                    mean[some] = centre = weights @ values
                    variance[some] = np.where(np.isinf(centre), np.inf, weights @ (values - centre) ** 2)
        return mean, variance

    def summaries(self, level: float, function: Callable[[Array], Array] | None = None) -> Array:
        """The (quantities, 4) summaries, of the quantities or of a monotone function of them."""
        twice = NormalMixture(
            self.weights, *(np.hstack([each, each]) for each in (self.means, self.variances))
        )
        ends = twice.quantile(np.repeat(tails(level), len(self))).reshape(2, -1)
        if function is None:
            mean, variance = self.moments()
        else:
            mean, variance = self.mapped_moments(function)
            with np.errstate(over="ignore"):
                ends = np.sort(function(ends), axis=0)
        return np.column_stack([mean, np.sqrt(variance), *ends])


def draw_summaries(draws: Array, level: float) -> Array:
    """The (quantities, 4) summaries of (quantities, draws) equally weighted draws."""
    ordered = np.sort(draws, axis=1)
    count = ordered.shape[1]
    ends = []
    for probability in tails(level):
        place = min(max(probability * count - 0.5, 0), count - 1)
        below = int(place)
        share = place - below
        ends.append((1 - share) * ordered[:, below] + share * ordered[:, min(below + 1, count - 1)])
    return np.column_stack([draws.mean(axis=1), draws.std(axis=1), *ends])
