"""All that the results may ask of a posterior, however it was found.

Rows and coefficients are those of all the predictors side by side, as `Stacking` lays them out. Groups that
were not fitted count for nothing here: `LinearPredictor` and `model_draws` add them. The joint log density is
the model's and not the approximation's, so `log_joint` gives it at the draws of any posterior.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.sparse.sparse_rows import SparseRows
from spvmp.posterior.marginals import NormalMixture
from spvmp.posterior.scenarios import Scenarios


class Marginal(Protocol):
    """The posteriors of some quantities, each taken alone."""

    def moments(self) -> tuple[Array, Array]:
        """The means and variances."""

    def shifted(self, offsets: Array) -> "Marginal": ...

    def summaries(self, level: float, function: Callable[[Array], Array] | None = None) -> Array:
        """(quantities, 4): the mean, sd and interval of each quantity, or of a monotone function of it."""


@dataclass(frozen=True)
class Draws:
    """Some joint draws: those at `places` among all that were asked for, running along the last axis.

    `picks` are their rows in the table of hyperparameters. For each factor, `effects` is (groups, effects,
    draws) for the sorted codes in `groups`.
    """

    places: Array
    picks: Array
    shared: Array
    groups: tuple[Array, ...]
    effects: tuple[Array, ...]


class Posterior(Protocol):
    @property
    def hyperparameters(self) -> Mapping[str, Array]:
        """S equally weighted joint draws, by the name of their node.

        A variance or covariance is (S, d, d). A family's parameter is (S,), the exponential of its link.
        """

    def mean(self, rows: SparseRows) -> Array: ...

    def marginal(self, rows: SparseRows) -> Marginal: ...

    def combinations(self, shared: Array, effects: Mapping[int, Array] | None = None) -> Marginal:
        """Any m linear combinations: weights (m, p) of the shared, and (m, groups, q) by factor."""

    def scenarios(self, along: list[Array], cuts: int, pooled: bool) -> Scenarios:
        """Cells of the hyperparameters, which resolve the positive draws `along`. `pooled` ones are fewer."""

    def within(self, cases: Scenarios, rows: SparseRows) -> NormalMixture:
        """The mean and variance of each row in each scenario."""

    def draws(self, count: int, rng: np.random.Generator, groups: Sequence[Array]) -> Iterator[Draws]:
        """Joint draws in chunks of bounded size, with the effects of these sorted groups of each factor."""
