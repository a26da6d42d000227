"""Times to events and censored measurements, written Surv(...) as in R's survival package."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice
from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.summaries import Moments
from spvmp.design.data.values import Labels, kind_of, read_column
from spvmp.design.expressions.batches import Batch, read_batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner
from spvmp.design.predictors import PredictorBasis
from spvmp.design.records import PredictorDesign
from spvmp.design.responses import strata
from spvmp.design.responses.base import Reader, Response, numbers_of, register
from spvmp.design.responses.outcomes import constant_response
from spvmp.errors import SpvmpError, warn
from spvmp.families import Family
from spvmp.families.survival import Censored, Cox
from spvmp.formula import Expr
from spvmp.linalg.sparse.sparse_rows import SparseRows

_FORMS = (
    'Surv(time, status), Surv(time, status, type="left"), Surv(lower, upper, type="interval2") '
    "or Surv(start, stop, status)"
)
_TYPES = {"right": (1, 2), "left": (1, 2), "interval2": (2,), "counting": (3,)}
_FEWEST_EVENTS = 5
_KINDS = "event", "right-censored", "left-censored", "interval-censored"


@dataclass(frozen=True)
class _Call:
    """The `times` are one expression, or two: a start and a stop, or a lower and an upper bound."""

    kind: str
    times: tuple[Expr, ...]
    status: Expr | None

    @classmethod
    def of(cls, node: Expr) -> "_Call":
        named, unnamed = dict(node.keywords), list(node.operands)
        stated = named.pop("type", None)
        for name in named:
            check_choice(f"An argument of {node.text}", name, ["time", "time2", "event", "type"])
        parts = [
            named[name] if name in named else unnamed.pop(0)
            for name in ("time", "time2", "event")
            if name in named or unnamed
        ]
        kind = "counting" if len(parts) == 3 else "right"
        if stated is not None:
            kind = stated.value if stated.kind == "literal" else ""
        if unnamed or len(parts) not in _TYPES.get(kind, ()):
            raise SpvmpError(f"{node.text} cannot be read. Write {_FORMS}.")
        if kind == "interval2" or len(parts) == 1:
            return cls(kind, tuple(parts), None)
        return cls(kind, tuple(parts[:-1]), parts[-1])


@register
class Survival(Reader):
    """Its state has the status of an `event`, `counts` by kind of row, and the `first` and `last` times.

    It also says whether the times were `durations`, and whether the family needs them to be `positive`.
    """

    function = "Surv"

    def nodes(self, node: Expr) -> list[Expr]:
        call = _Call.of(node)
        return [*call.times, *filter(None, [call.status])]

    def family(self, node: Expr, family: Family, predicted: Sequence[str]) -> Family:
        if isinstance(family, Cox):
            if _Call.of(node).kind in ("left", "interval2"):
                raise SpvmpError(
                    f"The cox family takes only right censoring and late entry. For {node.text} "
                    'use "weibull" or "lognormal".'
                )
            return family
        if family.discrete or family.atoms or not (family.has_distribution and family.true_density):
            raise SpvmpError(
                f"The {family.name} family cannot be censored, as {node.text} is. Use a continuous one, such "
                'as "cox", "weibull", "lognormal" or "gaussian".'
            )
        spread = [each.name for each in family.declared[:1] if not each.formula]
        return Censored(family, tuple(name for name in spread if name not in predicted))

    def batch(
        self, node: Expr, frame: pd.DataFrame, names: Sequence[str], scope: Scope
    ) -> tuple[Batch, Array]:
        """An open end takes a value from another row, so that expressions of it can be evaluated."""
        call = _Call.of(node)
        if call.kind != "interval2":
            return super().batch(node, frame, names, scope)
        ends = columns_under(call.times, names)
        batch, complete = read_batch(frame, [name for name in names if name not in ends], scope)
        for name in ends:
            values, is_open = _open_values(frame, name)
            if not isinstance(values, Labels):
                other = values[is_open.argmin()] if not is_open.all() else np.ones((), values.dtype)
                values = np.where(is_open, other, values)
            batch.columns[name] = values
        return batch, complete & ~np.logical_and(*(_is_open(each, batch) for each in call.times))

    def learn(self, response: Response, family: Family) -> Learner[Response]:
        call, event = _Call.of(response.node), 1
        if (status := call.status) is not None:
            seen = yield lambda batch: np.isin([0, 1, 2], _status(status, batch, (0, 1, 2)))
            if seen[0] and seen[2]:
                raise SpvmpError(
                    f"{status.text} has the values {listing(np.flatnonzero(seen))}, so it is not clear "
                    f"which is the event. Say so, as in Surv(time, {status.text} == 2)."
                )
            event += int(seen[2])
        durations = yield lambda batch: np.array([_is_duration(each, batch) for each in call.times])
        if durations.any() and not durations.all():
            raise SpvmpError(f"In {response.node.text}, give both times as numbers or both as durations.")
        state = {"event": event, "durations": durations[0], "positive": family.invalid(np.array([-0.5]))[0]}
        response = replace(response, state={name: np.array(value) for name, value in state.items()})
        counts = yield lambda batch: _counts(self.read(response, batch)[1], batch)
        if not (counts[0] or counts[3] or counts[1:3].all()):
            advice = f" The event is {call.status.text} = {event}." if call.status else ""
            raise SpvmpError(
                f"{response.node.text} has no events: every row is censored, so there is nothing to "
                f"model.{advice}"
            )
        if counts[0] and (seen := counts.sum() - counts[1:3].max()) < _FEWEST_EVENTS:
            warn(
                f"{response.node.text} has only {seen:g} event{'s' * bool(seen != 1)}, too few for the "
                "fit's normal approximation. Its intervals are probably too narrow."
            )
        moments = yield lambda batch: Moments.of(self.read(response, batch)[0], None)
        if moments.low == moments.high and not counts[1:3].all():
            raise constant_response(response.node, f"{moments.low:g}")
        starts = yield lambda batch: Moments.of(numbers_of(call.times[0], batch), None)
        first = starts.low if call.kind == "counting" else 0.0 if state["positive"] else moments.low
        learned = {"counts": counts, "first": np.array(first), "last": np.array(moments.high)}
        return replace(response, state=response.state | learned)

    def extended(self, response: Response, batch: Batch) -> Response:
        (y, known), state = self.read(response, batch), response.state
        more = {
            "counts": state["counts"] + _counts(known, batch),
            "last": np.array(max(state["last"], y.max())),
        }
        return replace(response, state=state | more)

    def completed(
        self, response: Response, family: Family, basis: PredictorBasis, predictor: PredictorDesign
    ) -> Learner[tuple[Response, PredictorBasis, PredictorDesign]]:
        if isinstance(family, Cox):
            return (yield from strata.with_baseline(response, basis, predictor))
        for each in strata.find(basis.shared):
            raise SpvmpError(
                f"{each.node.text} gives each stratum a baseline hazard, which only the cox family has. "
                "Here, "
                f'use the factor as a term, and in a further formula such as "{family.parameters[0]} ~ f".'
            )
        return response, basis, predictor

    def informed(self, response: Response, family: Family) -> Family:
        return strata.cox_of(response) if isinstance(family, Cox) else family

    def read(self, response: Response, batch: Batch) -> tuple[Array, dict[str, Array]]:
        call, positive = _Call.of(response.node), bool(response.state["positive"])
        times = [np.array(numbers_of(each, batch)) for each in call.times]

        def refuse(faulty: Array, fault: str) -> None:
            if faulty.any():
                raise SpvmpError(
                    f"{response.node.text} has {fault} in {rows_where(batch.frame.index, faulty)}. "
                    "Correct or drop those rows."
                )

        if call.kind == "interval2":
            lower, upper = (
                np.where(_is_open(node, batch), end, values)
                for node, end, values in zip(call.times, (-np.inf, np.inf), times, strict=True)
            )
            refuse(upper < lower, "an interval that ends before it starts")
            refuse(positive & (lower < 0) & np.isfinite(lower), "a negative time")
            lower = np.where(positive & (lower == 0) & np.isfinite(upper), -np.inf, lower)
            with np.errstate(invalid="ignore"):
                y = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, (lower + upper) / 2))
            return y, {"lower": lower, "upper": upper}
        y, event, ended = times[-1], int(response.state["event"]), np.ones(len(batch), bool)
        refuse(positive & (times[0] < 0), "a negative time")
        if call.status is not None:
            ended = _status(call.status, batch, (event - 1, event)) == event
        known = {"lower": y, "upper": np.where(ended, y, np.inf)}
        if call.kind == "left":
            known = {"lower": np.where(ended, y, -np.inf), "upper": y}
        if call.kind == "counting":
            refuse(y <= times[0], "a stop that is not after its start")
            known["entry"] = np.where(positive & (times[0] == 0), -np.inf, times[0])
        return y, known

    def known(self, response: Response, rows: SparseRows) -> dict[str, Array]:
        return {"stratum": strata.codes(response, rows)} if "cells" in response.state else {}

    def facts(self, response: Response) -> list[tuple[str, str]]:
        call, state = _Call.of(response.node), response.state
        events, *others = state["counts"]
        text = f"{events:,.10g}"
        if (status := call.status) is not None:
            value = "" if status.bare.kind == "binary" else f" = {state['event']}"
            text += f", where {status.text}{value}"
        text += "".join(f"; {n:,.10g} {kind}" for n, kind in zip(others, _KINDS[1:], strict=True) if n)
        return [("Events", text + "; times are in days" * bool(state["durations"]))]


def _status(node: Expr, batch: Batch, codes: tuple[int, ...]) -> Array:
    value = batch.value(node)
    values = value.levels[value.codes] if isinstance(value, Labels) else value
    wrong = ~np.isin(values, codes) if kind_of(values) == "number" else np.ones(len(values), bool)
    if wrong.any():
        found = pd.unique(values[wrong])
        usual = (
            "0 and 1, 1 and 2, or true and false" if len(codes) > 2 else f"{listing(codes)}, as when fitted"
        )
        raise SpvmpError(
            f"The status {node.text} must be {usual}, but has {listing(found, 4)} in "
            f"{rows_where(batch.frame.index, wrong)}. Say which value is the event, as in "
            f"Surv(time, {node.text} == {listing(found[:1])})."
        )
    return values


def _open_values(frame: pd.DataFrame, name: str) -> tuple[Array | Labels, Array]:
    values, missing = read_column(frame[name], name)
    if not isinstance(values, Labels) and values.dtype.kind == "f":
        missing = missing | np.isinf(values)
    return values, missing


def _is_open(end: Expr, batch: Batch) -> Array:
    found = [_open_values(batch.frame, name)[1] for name in columns_under([end], batch.columns)]
    return np.any([np.zeros(len(batch), bool), *found], axis=0)


def _is_duration(node: Expr, batch: Batch) -> bool:
    """Whether it is durations, or a difference of those or of dates, and so is counted in days."""
    node = node.bare
    if node.kind == "name":
        value = batch.value(node)
        return not isinstance(value, Labels) and kind_of(value) in ("date", "duration")
    keeps_unit = node.kind in ("sum", "unary") or node.calls("I", "pmin", "pmax")
    return keeps_unit and any(_is_duration(each, batch) for each in node.operands)


def _counts(known: dict[str, Array], batch: Batch) -> Array:
    """The weight of each of the kinds of row."""
    lower, upper = known["lower"], known["upper"]
    kinds = np.select([lower == upper, np.isinf(upper), np.isinf(lower)], [0, 1, 2], 3)
    return np.bincount(kinds, batch.weights, len(_KINDS)).astype(float)
