"""What a response family provides, for fitting and for everything that is done with a fit.

`eta` is the linear predictor. `given` maps the family's `parameters`, and "trials" for binomial
counts, to numbers or arrays. All arguments broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import Expected, Given, by_quadrature
from spvmp.families.links import Link
from spvmp.fragments.base import Factor
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import RowSource
from spvmp.fragments.nodes import Coefficients, Positive


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    link: ClassVar[Link]
    support: ClassVar[str] = "any finite number"
    parameters: ClassVar[tuple[str, ...]] = ()
    # The parameters that may have a formula of their own, on the log scale.
    predictable: ClassVar[tuple[str, ...]] = ()
    # Whether sigma gets a formula even when the user writes none.
    implies_sigma: ClassVar[bool] = False
    # Whether a few responses may lie so far out that they should not set the priors' scale.
    heavy_tailed: ClassVar[bool] = False
    # Whether the fit needs its rows together in memory, and so can neither be updated nor use a cluster.
    needs_all_rows: ClassVar[bool] = False
    binary: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    overdispersed_alternative: ClassVar[str | None] = None

    @property
    def label(self) -> str:
        """The name, with any setting."""
        return self.name

    @property
    def target(self) -> str:
        """What the linear predictor describes of the response."""
        return "mean"

    @property
    def optimism(self) -> float:
        """How much each row's log density is flattered by what `fitted` learned from that row."""
        return 0.0

    # The distribution

    @abstractmethod
    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        """The log density less `log_constant`, then its whole slopes in eta and in each log parameter."""

    def log_constant(self, y: Array, given: Given) -> Any:
        """The part of the log density that is free of eta."""
        return 0.0

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return self.terms(y, eta, given)[0] + self.log_constant(y, given)

    @abstractmethod
    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """The probability of y or less, for any real y."""

    @abstractmethod
    def quantile(self, p: Any, eta: Array, given: Given) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array: ...

    @abstractmethod
    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """The mean and variance of y."""

    def invalid(self, y: Array) -> Array:
        """Which responses lie outside the `support`."""
        return np.zeros(len(y), bool)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        """+1 or -1 where the likelihood keeps rising as eta goes to that infinity, and 0 elsewhere."""
        return np.zeros(len(y), int)

    # Fitting

    def likelihood(
        self, predictors: Sequence[Coefficients], data: RowSource, unit: float, classic: bool
    ) -> Factor:
        """The fragment, with new nodes for the family's parameters. A `unit` is a sizeable change in eta."""
        parameters = {
            name: Positive(name, guess=prior[0]) for name, prior in self.parameter_priors(unit).items()
        }
        return GroupedLikelihood(self, predictors[0], parameters, data, classic)

    def fitted(self, likelihood: Factor) -> "Family":
        """The family, with anything that its fragment learned besides the nodes' posteriors."""
        return self

    def parameter_priors(self, unit: float) -> dict[str, tuple[float, float]]:
        """Each parameter's log-normal prior: its median, and the standard deviation of its log."""
        return {}

    def near(self, y: Array, given: Given) -> Array:
        """A finite eta that suits each response, near which its log-likelihood bends."""
        return self.link.apply(y)

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        """How much each row counts in the first message, given the `centre` of eta."""
        return np.ones_like(y)

    def is_noiseless(self, given: Given, guesses: Given) -> bool:
        """Whether the parameters have run so far from their first guesses that only rounding is left."""
        return False

    def width(self, given: Given) -> Any:
        """The distance in eta over which the log-likelihood's curvature changes."""
        return 1.0

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        """The expectations of `terms` when eta is normal."""
        return by_quadrature(self.terms, y, mean, variance, given, self.width(given), self.near)

    def classic_expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        """What the algorithm of Wand (2017) uses in their place."""
        return self.expectations(y, mean, variance, given)

    def site(self, y: Array, mean: Array, variance: Array, given: Given) -> tuple[Array, Array]:
        """The (w, h) of exp(h eta - w eta² / 2), which stands for one row when eta ~ N(mean, variance)."""
        arrays = np.broadcast_arrays(y, mean, variance, *given.values())
        y, flat_mean, variance, *values = (each.ravel() for each in arrays)
        _, slope, w, _ = self.expectations(y, flat_mean, variance, dict(zip(given, values, strict=True)))
        return w.reshape(arrays[0].shape), (slope + w * flat_mean).reshape(arrays[0].shape)
