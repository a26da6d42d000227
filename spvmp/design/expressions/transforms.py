"""Learn the states of scale(), poly() and their like, and check that expressions can be replayed."""

from collections.abc import Iterable

import numpy as np

from spvmp.arrays import Array
from spvmp.design.data.summaries import Moments, Tally
from spvmp.design.data.values import Labels, Value, as_labels
from spvmp.design.expressions import banding, calls
from spvmp.design.expressions.arguments import option
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.functions import BANDING_FUNCTIONS, QUANTILES, STATISTICS, own_name
from spvmp.design.expressions.names import columns_with_forms, evaluated
from spvmp.design.passes import Learner
from spvmp.errors import SpvmpError
from spvmp.formula import Expr
from spvmp.formula.constants import constant

_ROWS_TRIED = 64


def learned_calls(nodes: Iterable[Expr]) -> list[list[Expr]]:
    """The calls and columns that have a state, in rounds: each needs only the states of earlier rounds."""
    nodes = list(nodes)
    rounds = {0: columns} if (columns := columns_with_forms(nodes)) else {}
    for node in dict.fromkeys(filter(calls.is_learned, evaluated(nodes))):
        rounds.setdefault(sum(map(calls.is_learned, evaluated([node]))), []).append(node)
    return [rounds[count] for count in sorted(rounds)]


def learn_state(node: Expr) -> Learner[Array]:
    if node.kind == "name":
        form = yield lambda batch: batch.own_form(node)
        return form.to_state()
    name, argument = own_name(node.value), node.operands[0]
    if name in (*QUANTILES, "pd.qcut"):
        shares = _shares(node)
        tally = yield lambda batch: Tally.of([as_labels(batch.numbers(argument))], batch.mass)
        return _quantiles(tally, shares)
    if name in STATISTICS and len(node.operands) > 1:
        raise SpvmpError(f"{node.text} summarises one column. To compare row by row, write pmin() or pmax().")
    if name == "median":
        tally = yield lambda batch: Tally.of([as_labels(batch.numbers(argument))], batch.mass)
        shares = np.cumsum(tally.weights) / tally.weights.sum()
        return np.array([tally.levels[np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])].mean()])
    moments = yield lambda batch: Moments.of(batch.numbers(argument), batch.mass)
    if name in BANDING_FUNCTIONS:
        return banding.even_breaks(node, moments.low, moments.high)
    if name == "poly":
        return (yield from _learn_recurrence(node, moments))
    if name in STATISTICS:
        # R divides by n - 1, and NumPy by n.
        ddof = option(node, "ddof", int(node.value in ("sd", "var")))
        if not isinstance(ddof, int | float):
            raise SpvmpError(f"In {node.text}, ddof must be a number.")
        variance = _variance(moments, moments.mean, ddof)
        found = {"mean": moments.mean, "min": moments.low, "max": moments.high, "var": variance}
        return np.array([found.get(name, np.sqrt(variance))])
    return _centre_and_scale(node, moments)


def _shares(node: Expr) -> Array:
    """The probabilities of a quantile."""
    name = own_name(node.value)
    if name == "pd.qcut":
        given = constant(banding.breaks_of(node))
        if not isinstance(given, tuple):
            return np.linspace(0, 1, banding.interval_count(node) + 1)
    else:
        given = option(node, "probs", (0, 0.25, 0.5, 0.75, 1) if node.value == "quantile" else None)
    given, whole = given if isinstance(given, tuple) else (given,), 100 if name == "np.percentile" else 1
    if not given or not all(isinstance(each, int | float) and 0 <= each <= whole for each in given):
        raise SpvmpError(f"In {node.text}, say which quantiles are wanted, by numbers from 0 to {whole}.")
    return np.array(given) / whole


def _quantiles(tally: Tally, shares: Array) -> Array:
    """R's and NumPy's default quantiles, of the rows repeated by their weights."""
    ends = np.cumsum(tally.weights / min(tally.weights.min(), 1))
    # A value holds from its first place in the sorted rows to its last.
    places = np.column_stack([np.append(0, ends[:-1]), ends - 1]).ravel()
    wanted = np.round(shares * places[-1], 9)
    return np.interp(wanted, np.round(places, 9), np.repeat(tally.levels, 2))


def _variance(moments: Moments, centre: float, ddof: float) -> float:
    # Weights that sum to 1 are shares, not counts, and leave no degree of freedom to subtract.
    correction = moments.weight / (moments.weight - ddof) if moments.weight > ddof + 0.5 else 1
    return (moments.variance + (moments.mean - centre) ** 2) * correction


def _centre_and_scale(node: Expr, moments: Moments) -> Array:
    patsy = node.value == "standardize"
    centre, ddof = option(node, "center", True), option(node, "ddof", int(not patsy))
    scale = option(node, "rescale" if patsy else "scale", node.value != "center")
    if not all(isinstance(each, int | float) for each in (centre, scale, ddof)):
        raise SpvmpError(f"In {node.text}, each option must be TRUE, FALSE or a number.")
    if scale is True and moments.low == moments.high:
        raise SpvmpError(f"{node.text} cannot scale a constant. Remove the term.")
    centre = moments.mean if centre is True else centre
    return np.array(
        [centre, np.sqrt(_variance(moments, centre, ddof)) if scale is True else scale or 1], float
    )


def _learn_recurrence(node: Expr, moments: Moments) -> Learner[Array]:
    """Stieltjes' procedure. A row holds a degree's shift and norm, and the total weight."""
    recurrence = np.empty((0, 3))
    shift = moments.mean
    for _ in range(calls.degree(node)):
        trial = np.vstack([recurrence, [shift, 1, moments.weight]])

        def sums(batch: Batch, trial: Array = trial) -> Array:
            x = batch.numbers(node.operands[0])
            squares = calls.orthogonal_polynomials(x, trial)[-1] ** 2 * (
                1 if batch.mass is None else batch.mass
            )
            return np.array([squares.sum(), squares @ (x - moments.mean)])

        total, first_moment = yield sums
        norm = np.sqrt(total / moments.weight)
        if norm <= 1e-7 * np.sqrt(moments.variance) or moments.low == moments.high:
            raise SpvmpError(f"{node.text} needs more distinct values than its degree. Lower the degree.")
        recurrence = np.vstack([recurrence, [shift, norm, moments.weight]])
        shift = moments.mean + first_moment / total
    return recurrence


def check_magnitude(node: Expr) -> Learner[None]:
    """Refuse numbers that are all too small to be squared, unless they are all zero."""

    def sizes(batch: Batch) -> Array:
        value = batch.value(node)
        largest = 0 if isinstance(value, Labels) or value.dtype.kind != "f" else calls.largest(value)
        return np.array([largest > 0, largest > calls.SMALLEST])

    non_zero, usable = yield sizes
    if non_zero and not usable:
        raise SpvmpError(f"Every value of {node.text} is smaller than {calls.SMALLEST:g}. Rescale it.")


def check_row_by_row(node: Expr) -> Learner[None]:
    """Refuse a caller's function whose value for one row depends on the others: it could not be replayed."""

    def disagreements(batch: Batch) -> int:
        places = np.arange(len(batch))
        subsets = places == len(batch) - 1, (places % 2 == 1) & (places < _ROWS_TRIED)
        whole = batch.value(node)
        try:
            return sum(not _same(whole[rows], batch.take(rows).value(node)) for rows in subsets if rows.any())
        except SpvmpError:
            return 1

    if (yield disagreements):
        raise SpvmpError(
            f"{node.text} gives a row a value that depends on the other rows, so predictions would be wrong. "
            "Add its values to the data as a column, or use scale(), center() or mean(), which are replayed."
        )


def _same(first: Value, second: Value) -> bool:
    a, b = (each.levels[each.codes] if isinstance(each, Labels) else each for each in (first, second))
    if a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-6, atol=1e-12 * np.abs(a).max())
    return np.array_equal(a, b)
