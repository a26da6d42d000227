"""Cubic O'Sullivan splines (Wand and Ormerod, 2008), open or cyclic."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.summaries import CACHED_ROWS, MOST_SORTED, Distinct, Moments
from spvmp.design.expressions.batches import Batch
from spvmp.design.passes import Learner
from spvmp.design.terms.base import Basis, Context, Parts, Penalised, register
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, Margin
from spvmp.formula.smooths import SPLINE
from spvmp.linalg.kernels.threads import over_spans
from spvmp.linalg.sparse import bsplines

# By the number of the term's margins.
_DEFAULT_K = {1: 20, 2: 8, 3: 5}
_SAMPLED_VALUES = 100_000
# Large enough to scramble values a millionth of their range apart, but not their rounding errors.
_SCRAMBLE = 1e4 * np.sqrt(0.3 * np.pi)
_MOST_BUNCHED = 1e-4


@register(SPLINE, options=("k", "range"))
@dataclass(frozen=True)
class Spline(Basis):
    """B-splines on `breaks`, in the argument's own units. A cyclic one wraps round from the last break."""

    breaks: Array
    pieces: Array
    cyclic: bool

    onward = "as a straight line"

    @classmethod
    def learn(cls, margin: Margin, context: Context) -> Learner["Spline"]:
        k = margin.options.get("k") or context.k or _DEFAULT_K[context.n_margins]
        spline = yield from _place_breaks(margin, k, context)
        breaks = spline.breaks
        lower, upper = np.interp([0.25, 0.75], np.arange(len(breaks)) / (len(breaks) - 1), breaks)
        if upper - lower < _MOST_BUNCHED * (breaks[-1] - breaks[0]):
            context.warnings.append(
                f"In {context.term}, a few values of {margin.arguments[0].text} lie very far beyond the "
                "rest, which costs the curve its precision. Look for a code such as 99999, or smooth the "
                "logarithm."
            )
        context.note_size(margin, spline.size)
        return spline

    @property
    def width(self) -> int:
        return 4

    @property
    def size(self) -> int:
        return len(self.breaks) + (-1 if self.cyclic else 2)

    @property
    def extent(self) -> Array:
        return self.breaks[None, [0, -1]]

    @property
    def periodic(self) -> bool:
        return self.cyclic

    def rows(self, x: Array) -> tuple[Array, Array]:
        if not self.cyclic:
            return bsplines.evaluate(x, self.breaks, self.pieces)
        start, period = self.breaks[0], self.breaks[-1] - self.breaks[0]
        columns, values = bsplines.evaluate(start + (x - start) % period, self.breaks, self.pieces)
        return columns % self.size, values

    def parts(self) -> Parts:
        constant = np.ones((self.size, 1))
        if self.cyclic:
            return Parts(constant, constant[:, :0], {"": Penalised(bsplines.periodic(self.size))})
        unit = (self.breaks - self.breaks[0]) / (self.breaks[-1] - self.breaks[0])
        line = bsplines.identity(bsplines.clamped(unit))[:, None]
        return Parts(constant, np.sqrt(12) * (line - 0.5), {"": Penalised(bsplines.osullivan(unit))})

    def position(self, values: Array, argument: int = 0) -> Array:
        """Counted in polynomial pieces. A cyclic spline counts on through its cycles."""
        if self.cyclic:
            return super().position(values)
        return np.interp(values, self.breaks, np.arange(len(self.breaks)))

    def typical_inputs(self) -> Array:
        steps = np.linspace(0, len(self.breaks) - 1, 16 * len(self.breaks), endpoint=False)
        return np.interp(steps + steps[1] / 2, np.arange(len(self.breaks)), self.breaks)[None]


def _place_breaks(margin: Margin, k: int, context: Context) -> Learner[Spline]:
    """For `k` columns, or fewer if the data has too few distinct values."""
    (argument,), term = margin.arguments, context.term
    period, span = margin.options.get("period"), margin.options.get("range")
    values = yield from _distinct_values(argument)
    if len(values) < 3:
        raise SpvmpError(
            f"{term} needs at least 3 distinct values, and {argument.text} has {len(values)}. "
            f"Use {argument.text} as an ordinary term."
        )
    k = max(min(k, len(values)), 4)
    low, high = _stated_range(span, context) if span else (values[0], values[-1])
    if "cyclic" in margin.options:
        if period is None and span is None:
            context.notes.append(
                f"{term} has no period, so its ends meet at the data's range, {high - low:.6g} apart."
            )
        knots = (period or high - low) * np.arange(-3, k + 4) / k
        return Spline(margin.arguments, low + knots[3:-3], bsplines.pieces(knots), cyclic=True)
    if span:
        values = _fill(values, low, high)
    places = np.linspace(0, len(values) - 1, k - 2)
    below = np.minimum(places.astype(int), len(values) - 2)
    breaks = values[below] + (places - below) * (values[below + 1] - values[below])
    return Spline(margin.arguments, breaks, bsplines.pieces(bsplines.clamped(breaks)), cyclic=False)


def _distinct_values(argument: Expr) -> Learner[Array]:
    """Sorted. Of very many, a fair sample and the two ends."""
    count = yield len
    if count > MOST_SORTED:
        extent = yield lambda batch: Moments.of(batch.numbers(argument), None)
    while count > MOST_SORTED and extent.high > extent.low:
        share = _SAMPLED_VALUES / count
        sample = yield partial(_sampled_values, argument, extent, share)
        if len(sample.values) > _SAMPLED_VALUES / 2:
            return sample.merge(Distinct(np.array([extent.low, extent.high]))).values
        count = (len(sample.values) + 1) / share  # the rows repeat their values, and have about this many
    return (yield lambda batch: Distinct.of(batch.numbers(argument))).values


def _sampled_values(argument: Expr, extent: Moments, share: float, batch: Batch) -> Distinct:
    """A value's place in the range decides whether it is taken, so order, repeats and units do not."""
    x = batch.numbers(argument)

    def taken(span: slice) -> Array:
        phase = x[span] - extent.low
        phase *= _SCRAMBLE / (extent.high - extent.low)
        phase += _SCRAMBLE
        phase *= phase  # so that values on a regular grid do not keep step with it
        phase -= np.floor(phase)
        return x[span].compress(phase < share)

    return Distinct.of(np.concatenate(over_spans(taken, x, CACHED_ROWS)))


def _stated_range(span: tuple[float | str, float | str], context: Context) -> tuple[float, float]:
    scope = context.scope
    low, high = (float(scope.days(scope.instant(end)) if isinstance(end, str) else end) for end in span)
    if not low < high < low + 1e100:
        raise SpvmpError(f"The range of {context.term} must run from a low value to a higher one.")
    return low, high


def _fill(values: Array, low: float, high: float) -> Array:
    """Values whose quantiles serve a stated range: each end that the data leave empty gets its share."""
    inside = values[(values > low) & (values < high)]
    if len(inside) < 2:
        return np.array([low, high])
    count = 1000
    before, after = (int(count * gap / (high - low)) for gap in (inside[0] - low, high - inside[-1]))
    return np.concatenate(
        [
            np.linspace(low, inside[0], max(before, 1), endpoint=False),
            np.quantile(inside, np.linspace(0, 1, max(count - before - after, 2))),
            np.linspace(high, inside[-1], max(after, 1), endpoint=False)[::-1],
        ]
    )
