"""Rows of data, as the likelihood fragments see them."""

from dataclasses import dataclass

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.rows import Rows


@dataclass(frozen=True)
class Observations:
    """The response, and for each linear predictor its design matrix and offset.

    A row counts `weights` times. For binomial counts the response is the successes among `trials`.
    """

    response: Array
    rows: tuple[Rows, ...]
    offsets: tuple[Array | float, ...]
    weights: Array | None = None
    trials: Array | None = None

    def __len__(self) -> int:
        return len(self.response)

    def weigh(self, values: Array, index: slice | Array = slice(None)) -> Array:
        """Values for the rows at `index`, along the last axis, times those rows' weights."""
        return values if self.weights is None else values * self.weights[index]

    def quantile(self, values: Array, probability: float) -> float:
        """A quantile of one value for each row."""
        if self.weights is None:
            place = int(probability * len(values))
            return float(np.partition(values, place)[place])
        order = np.argsort(values)
        below = np.cumsum(self.weights[order])
        return float(values[order[below.searchsorted(probability * below[-1], "right")]])

    def known(self, index: slice | Array = slice(None)) -> dict[str, Array]:
        """What a family is given about these rows besides the response."""
        return {} if self.trials is None else {"trials": self.trials[index]}
