"""Scores of a transformed response, such as log(y), moved to the scale of the column under it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spvmp.arrays import Array
from spvmp.design import Design
from spvmp.design.expressions.batches import read_batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError

_STEP = 1e-6


@dataclass(frozen=True)
class Transformation:
    """A fit's response as a function of one `column`, with each row's other columns held."""

    design: Design
    rows: Training
    column: str

    @property
    def original(self) -> Array:
        return self.rows.frame[self.column].to_numpy(float)

    def __call__(self, values: Array) -> Array:
        """NaN where it is not defined."""
        names = self.design.response_variables
        batch, _ = read_batch(
            self.rows.frame[list(names)].assign(**{self.column: values}), names, self.design.scope
        )
        with np.errstate(all="ignore"):
            return np.asarray(batch.evaluate(self.design.response.node), float)

    def log_slopes(self, dense: Array) -> Array:
        """The log Jacobian on the rows that have a density, and zero on the others."""
        y = self.original
        step = _STEP * np.maximum(np.abs(y), np.abs(y[y != 0]).min(initial=1.0))
        slopes = (self(y + step) - self(y - step)) / (2 * step)
        slopes = slopes[dense]
        if not (np.isfinite(slopes).all() and ((slopes > 0).all() or (slopes < 0).all())):
            raise SpvmpError(
                f"{self.design.response_name} cannot be scored on the scale of {self.column}: it must rise, "
                "or fall, at a finite slope on every row. A square root of zero has none."
            )
        found = np.zeros(len(y))
        found[dense] = np.log(np.abs(slopes))
        return found

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The images of these intervals. An end at which it is not defined is open."""
        y = self.original
        low, high = (
            np.where(np.isinf(end), np.nan, self(np.where(np.isinf(end), y, end))) for end in (lower, upper)
        )
        if np.nansum(self(y + 0.5) - self(y)) < 0:
            low, high = high, low
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def common_column(designs: Sequence[Design], rows: Sequence[Training]) -> str | None:
    """A numeric column with the same values under every fit's plain response, if there is one."""
    if any(each.response.outcomes or each.response.reader.function for each in designs):
        return None
    under = [columns_under([each.response.node], each.response_variables) for each in designs]
    for name in (name for name in under[0] if all(name in each for each in under)):
        first, *others = (each.frame[name] for each in rows)
        if first.dtype.kind in "iuf" and all(np.array_equal(first, other) for other in others):
            return name
    return None
