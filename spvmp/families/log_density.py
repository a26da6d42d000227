"""The user's own log density, of which only values are known.

With η = m + z √v, Stein's identities give E ℓ' = E(z ℓ) / √v and E ℓ'' = E((z² - 1) ℓ) / v. They hold across
a kink, which evenly spaced nodes resolve better than Gauss-Hermite ones.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spvmp.arguments import brief
from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given
from spvmp.errors import SpvmpError
from spvmp.families.base import Family, WithoutDistribution
from spvmp.families.links import IDENTITY
from spvmp.families.registry import register

_NODES = np.linspace(-7.0, 7.0, 43)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_KERNELS = _MASSES * np.array([np.ones_like(_NODES), _NODES, 1 - _NODES**2])
# Each response's best eta is sought out to the sinh of this, in rounds that each look ten times closer.
_FARTHEST, _ROUNDS, _BISECTIONS = 30.0, 10, 24


@register
@dataclass(frozen=True)
class LogDensity(WithoutDistribution):
    """A family of your own, given by its log density.

    Predictions are of eta itself. Residuals, prediction intervals and simulation need the whole distribution,
    and are refused. To load a saved fit, pass `functions={"log_density": function}`.

    Parameters
    ----------
    function : callable
        `function(y, eta)` gives each row's log density from two NumPy arrays of one shape. It must be finite
        for any plausible eta, and may have kinks. Keep its constants if the fit is to be compared with
        others.
    unit : float
        A sizeable change in eta. The fit finds it from the data, so leave it alone.

    Examples
    --------
    >>> laplace = spvmp.LogDensity(lambda y, eta: -abs(y - eta) / 2 - np.log(4))
    >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"), laplace)
    >>> round(float(fit.predict({"Weight": [3000]})["mean"].iloc[0]))
    23
    """

    function: Callable[[Array, Array], Array]
    unit: float = field(default=1.0, kw_only=True, repr=False)

    name = "log_density"
    link = IDENTITY
    support = "a value at which the function is finite"
    instead = "Its predict() gives eta. A subclass of spvmp.families.Family can state the whole distribution."

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise SpvmpError(f"LogDensity takes a function of y and eta, not {brief(self.function)}.")

    @property
    def target(self) -> str:
        return "linear predictor"

    def settings(self) -> dict[str, Any]:
        return {"unit": self.unit}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Family:
        return cls(np.subtract, **settings)  # until it is `bound`

    def bound(self, functions: Mapping[str, Any]) -> Family:
        if self.name not in functions:
            raise SpvmpError(
                f"This fit has a LogDensity. Pass its function as functions={{{self.name!r}: f}}."
            )
        return replace(self, function=functions[self.name])

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        y, eta = np.broadcast_arrays(y, eta)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(y.flatten(), eta.flatten()), float)
        except Exception as error:  # the user's code may raise anything
            raise SpvmpError(f"LogDensity's function(y, eta) failed on arrays of rows: {error!r}.") from error
        if values.shape != (y.size,):
            raise SpvmpError(
                f"LogDensity's function must give a value for each row, but for {y.size:,} rows it gave "
                f"the shape {values.shape}. Do not sum them."
            )
        return np.where(values < np.inf, values, -np.inf).reshape(y.shape)

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        sd = np.maximum(np.sqrt(variance), 1e-4 * self.unit)
        values = self.log_density(y, mean + _NODES[:, None] * sd, given)
        middle = values[len(_NODES) // 2]
        value, slope, w = _KERNELS @ (values - middle)
        return Expected(middle + value, slope / sd, w / sd**2)

    def invalid(self, y: Array) -> Array:
        return np.isnan(self.transformed(y))

    def transformed(self, y: Array) -> Array:
        return self.first_site(y, 0.0, {})[0]

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        return replace(self, unit=sd or 1.0)

    def width(self, given: Given) -> Any:
        return self.unit

    def resolution(self, eta: Array, given: Given) -> Any:
        return self.unit / 20

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """From the interval of eta in which the log density is within 1/2 of its greatest."""
        y, places = np.unique(y, return_inverse=True)
        best, steps, rows = (
            np.zeros(len(y)),
            np.linspace(-_FARTHEST, _FARTHEST, 21)[:, None],
            np.arange(len(y)),
        )
        steps = steps[np.argsort(np.abs(steps[:, 0]), kind="stable")]  # a tie goes to the nearest
        for _ in range(_ROUNDS):
            values = np.array([self.log_density(y, np.sinh(best + step), given) for step in steps])
            best, steps = best + steps[values.argmax(axis=0), 0], steps / 10
        peak, best = values[values.argmax(axis=0), rows], np.sinh(best)
        low, high = (self._end(y, best, peak, side) for side in (-1, 1))
        # Where the density never falls on one side, as for a count of zero, eta is put a unit that way.
        target = np.where(np.isnan(low), high - 1, np.where(np.isnan(high), low + 1, (low + high) / 2))
        return target[places], np.nan_to_num(4 / (high - low) ** 2, nan=0.25)[places]

    def _end(self, y: Array, best: Array, peak: Array, side: int) -> Array:
        """That interval's end, by bisection of the log distance. It is NaN if only overflow ends it."""
        inside, outside = np.full(len(y), -_FARTHEST), np.full(len(y), _FARTHEST + 5)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            within = self.log_density(y, best + side * np.exp(middle), {}) > peak - 0.5
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        value = self.log_density(y, end := best + side * np.exp(outside), {})
        return np.where(np.isfinite(value) & (value <= peak - 0.5) & (value > peak - 0.9), end, np.nan)
