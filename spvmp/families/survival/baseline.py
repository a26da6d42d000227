"""A smooth baseline hazard, as a penalised spline in its logarithm (Cai, Hyndman and Wand, 2002).

Time is measured on a *clock*: the cumulative hazard of the one Weibull distribution that best fits all the
rows. On that clock the hazard is constant between `breaks`, so that its integrals are sums. Each stratum's
log heights are a free line in log time, which alone gives any Weibull hazard, plus penalised wiggles.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.sparse import bsplines

_INTERVALS, _COLUMNS = (30, 64), (4, 20)
# The breaks and the knots are even in this blend of the share of events, of time and of log time.
_BLEND = 0.6, 0.2, 0.2
_POWERS = 0.05, 30.0

_empty = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class Baseline:
    """Interval j runs from `breaks[j]` up to and including the next. The last one goes on for ever.

    A stratum's log heights are `(basis - centres[stratum]) @ coefficients`, whose first is the line's. The
    clock reads `rate` at the last break. An event at the first break counts as being at `earliest`.
    """

    breaks: Array = field(default_factory=_empty)
    basis: Array = field(default_factory=_empty)
    centres: Array = field(default_factory=_empty)
    earliest: float = 0.0
    power: float = 1.0
    rate: float = 1.0

    @classmethod
    def learn(cls, times: Array, entries: Array, events: Array, weights: Array, strata: Array) -> "Baseline":
        """`events` is each row's weight if it ends in one, and otherwise 0."""
        origin, last = entries.min(), times.max()
        earliest = origin + (times[times > origin].min() - origin) / 2
        ended = events > 0
        distinct, codes = np.unique(np.maximum(times[ended], earliest), return_inverse=True)
        ends, counts = np.append(distinct, last), np.append(np.bincount(codes, events[ended]), 0)
        logs = np.log((ends - origin) / (distinct[0] - origin))
        scales = np.cumsum(counts), ends - origin, logs + 1
        places = np.dot(_BLEND, [each / each[-1] for each in scales])
        even = np.linspace(0, places[-1], int(np.clip(2 * np.sqrt(counts.sum()), *_INTERVALS)) + 1)
        kept = np.unique([*places.searchsorted(even[1:] - 1e-9), len(distinct) - 1])
        breaks, first = np.unique(ends[kept], return_index=True)
        found = cls(np.append(origin, breaks), earliest=float(earliest))
        found = found._with_clock(found.untied(times, entries, events), entries, events, weights)

        n_strata, n_intervals = strata.max() + 1, len(breaks)
        cells = strata[ended] * n_intervals + found.interval(times[ended])
        seen = np.bincount(cells, events[ended], n_strata * n_intervals).reshape(n_strata, -1) + 1e-3
        size = int(np.clip(3 * np.cbrt(counts.sum() / n_strata), *_COLUMNS))
        edges = np.append(0, places[kept][first])
        basis = _basis((edges[1:] + edges[:-1]) / 2, found.log_middles, seen.sum(axis=0) / seen.sum(), size)
        return replace(found, basis=basis, centres=seen @ basis / seen.sum(axis=1, keepdims=True))

    def untied(self, times: Array, entries: Array, events: Array) -> Array:
        """When each row left the risk set. Tied events came at some time since the event before them.

        On average d of them were at risk for (d + 1) / 2d of that gap, as in Efron's (1977) approximation.
        """
        ended, times = events > 0, times.copy()
        own = np.maximum(times[ended], self.earliest)
        distinct, codes = np.unique(own, return_inverse=True)
        tied = np.maximum(np.bincount(codes, events[ended]), 1)[codes]
        previous = np.maximum(np.append(self.breaks[0], distinct)[codes], entries[ended])
        times[ended] = own - (own - previous) * (tied - 1) / (2 * tied)
        return times

    def _with_clock(self, times: Array, entries: Array, events: Array, weights: Array) -> "Baseline":
        from scipy.optimize import minimize_scalar

        ended, late = events > 0, entries > self.breaks[0]
        logs = np.log(self._elapsed(times[ended])) @ events[ended] / events.sum()
        elapsed, signs = self._elapsed(np.append(times, entries[late])), np.append(weights, -weights[late])

        def deviance(log_power: float) -> float:
            power = np.exp(log_power)
            return float(np.log(signs @ elapsed**power) - log_power - power * logs)

        best = minimize_scalar(deviance, bounds=np.log(_POWERS), method="bounded", options={"xatol": 1e-4})
        power = float(np.exp(best.x))
        return replace(self, power=power, rate=float(events.sum() / (signs @ elapsed**power)))

    def _elapsed(self, times: Array) -> Array:
        return np.maximum(times - self.breaks[0], 0) / (self.breaks[-1] - self.breaks[0])

    def clock(self, times: Array) -> Array:
        return self.rate * self._elapsed(times) ** self.power

    def time_at(self, readings: Array) -> Array:
        return self.breaks[0] + np.ptp(self.breaks) * (readings / self.rate) ** (1 / self.power)

    def log_speed(self, times: Array) -> Array:
        """The log of the clock's own hazard."""
        elapsed = self._elapsed(np.where(times > self.breaks[0], times, self.earliest))
        return np.log(self.rate * self.power / np.ptp(self.breaks)) + (self.power - 1) * np.log(elapsed)

    def interval(self, times: Array) -> Array:
        return self.breaks[1:-1].searchsorted(times)

    @property
    def log_middles(self) -> Array:
        """The mean of the clock's log reading over each interval."""
        ticks = np.maximum(self.clock(self.breaks), 1e-300)
        return np.diff(ticks * np.log(ticks)) / np.maximum(np.diff(ticks), 1e-300) - 1

    @cached_property
    def places(self) -> Array:
        """(strata, columns): where each coefficient lies, counted from the end. All the lines come first."""
        count, size = self.centres.shape
        wiggles = count + np.arange(count * (size - 1)).reshape(count, size - 1)
        return np.column_stack([np.arange(count), wiggles]) - count * size

    def heights(self, shared: Array) -> Array:
        """(strata, intervals, ...) from the shared coefficients (coefficients, ...)."""
        return np.exp(np.einsum("sjk,sk...->sj...", self.basis - self.centres[:, None], shared[self.places]))

    def accumulated(self, heights: Array) -> Array:
        """The cumulative hazard at the start of each interval, shaped as the `heights`."""
        steps = (heights.swapaxes(1, -1) * np.diff(self.clock(self.breaks))).swapaxes(1, -1)
        return np.concatenate([0 * steps[:, :1], np.cumsum(steps[:, :-1], axis=1)], axis=1)


def _basis(x: Array, line: Array, shares: Array, size: int) -> Array:
    """The line, then wiggles in x. Each part has a mean square of 1 over the events' `shares`."""
    breaks = np.linspace(0, 1, size - 2)
    columns, values = bsplines.evaluate(x, breaks, bsplines.pieces(bsplines.clamped(breaks)))
    wiggles = np.einsum("ij,ijk->ik", values, bsplines.osullivan(breaks)[columns])
    wiggles = np.column_stack([wiggles / np.sqrt(shares @ (wiggles**2).sum(axis=1)), np.sqrt(12) * x])
    line, wiggles = line - shares @ line, wiggles - shares @ wiggles
    line /= np.sqrt(shares @ line**2) + 1e-8
    wiggles -= np.outer(line, (shares * line) @ wiggles)
    # With few distinct times, only a few combinations of the wiggles are left.
    _, spreads, directions = np.linalg.svd(np.sqrt(shares)[:, None] * wiggles, full_matrices=False)
    wiggles = wiggles @ directions[: max(len(x) - 2, 0)].T / (np.linalg.norm(spreads) + 1e-8)
    return np.column_stack([line, wiggles])
