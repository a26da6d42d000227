"""Proportional hazards (Cox, 1972): the hazard is exp η times a smooth baseline for the row's "stratum".

The baseline's coefficients follow the predictor's own. Unless the family is given draws of them, it stands
at their posterior mean, which serves residuals and scores.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.errors import SpvmpError
from spvmp.families.links import LOG
from spvmp.families.poisson import rate_of
from spvmp.families.registry import register
from spvmp.families.survival.baseline import Baseline
from spvmp.families.survival.censoring import Censoring

_NO_MEAN = (
    "The cox family leaves the hazard open after the last time, so a new time has no mean or interval. "
    'Use survival(), or scale="median" or "restricted_mean".'
)


@register
@dataclass(frozen=True, eq=False)
class Cox(Censoring):
    """`levels` are the fixed effects that only set the baselines' levels, and `flattery` is the optimism."""

    baseline: Baseline = Baseline()  # noqa: RUF009 (it is frozen)
    levels: tuple[str, ...] = ()
    heights: Array = field(default_factory=lambda: np.empty(0))
    flattery: float = 0.0

    name = "cox"
    link = LOG
    support = "zero or more"
    needs_all_rows = True

    @property
    def target(self) -> str:
        return "relative hazard"

    @property
    def optimism(self) -> float:
        return self.flattery

    def reported(self, names: list[str], rows: Array) -> tuple[list[str], Array]:
        shown = [place for place, name in enumerate(names) if name not in self.levels]
        return [names[place] for place in shown], rows[shown]

    def own_unknowns(self, shared: Array) -> dict[str, Array]:
        heights = self.baseline.heights(shared)
        return {"heights": heights, "accumulated": self.baseline.accumulated(heights)}

    def cumulative_hazard(self, y: Array, eta: Array, given: Given) -> Array:
        baseline, interval = self.baseline, self.baseline.interval(y)
        height, start = self._steps(interval, given)
        return rate_of(eta) * (
            start + height * (baseline.clock(y) - baseline.clock(baseline.breaks)[interval])
        )

    def hazard(self, y: Array, eta: Array, given: Given) -> Array:
        """Smooth: its log runs straight between the intervals' middles, where the likelihood's has steps."""
        baseline, last = self.baseline, len(self.baseline.basis) - 1
        place = np.interp(
            np.log(np.maximum(baseline.clock(y), 1e-300)), baseline.log_middles, np.arange(last + 1)
        )
        below, above = (self._steps(np.minimum(place.astype(int) + k, last), given)[0] for k in (0, 1))
        speed = np.exp(baseline.log_speed(y)) * (y >= baseline.breaks[0])
        return rate_of(eta) * below * (above / below) ** (place % 1) * speed

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        ended, expected = _ended(given), self.cumulative_hazard(y, eta, given)
        if "entry" in given:
            expected = expected - self.cumulative_hazard(given["entry"], eta, given)
        return ended * eta - expected, ended - expected

    def log_constant(self, y: Array, given: Given) -> Any:
        heights = self._steps(self.baseline.interval(y), given)[0]
        return _ended(given) * (np.log(heights) + self.baseline.log_speed(y))

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return -np.expm1(-self.cumulative_hazard(y, eta, given))

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        baseline, wanted = self.baseline, -np.log1p(-p) * rate_of(-eta)
        interval, count = np.zeros((), int), len(baseline.basis)
        for power in reversed(range(count.bit_length())):  # bisection
            trial = np.minimum(interval + (1 << power), count - 1)
            interval = np.where(self._steps(trial, given)[1] < wanted, trial, interval)
        height, start = self._steps(interval, given)
        return baseline.time_at(baseline.clock(baseline.breaks)[interval] + (wanted - start) / height)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return self.quantile(rng.random(eta.shape), eta, given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        raise SpvmpError(_NO_MEAN)

    def invalid(self, y: Array) -> Array:
        return y < 0

    def open_sides(self, y: Array, known: Mapping[str, Array]) -> Array:
        return -super().open_sides(y, known)

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, 1.0

    def near(self, y: Array, given: Given) -> Array:
        return -np.log(np.maximum(self.cumulative_hazard(y, np.zeros(()), given), 1e-10))

    def fitted(self, likelihood: Any, q: Any) -> "Cox":
        heights, flattery = likelihood.baseline_at(q)
        return replace(self, heights=heights, flattery=flattery)

    def _steps(self, interval: Array, given: Given) -> tuple[Array, Array]:
        """The baseline's height in each row's interval, and its integral up to the start of that."""
        if "stratum" not in given:
            raise SpvmpError(_NO_MEAN)
        cell = given["stratum"], interval
        if "heights" not in given:
            return self.heights[cell], self.baseline.accumulated(self.heights)[cell]
        if not interval.ndim:  # one time for all the rows, which is much quicker
            strata = given["stratum"][:, 0] if len(self.heights) > 1 else 0
            return given["heights"][strata, interval], given["accumulated"][strata, interval]
        cells = *cell, np.arange(given["heights"].shape[2])
        return given["heights"][cells], given["accumulated"][cells]


def _ended(given: Given) -> Any:
    return np.isfinite(given.get("upper", 0.0))
