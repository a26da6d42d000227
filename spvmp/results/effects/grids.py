"""The rows at which a curve is evaluated: what runs along it, what splits it, and what is held still."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import brief, check_choice, check_count
from spvmp.arrays import Array
from spvmp.design import Design
from spvmp.design.variables import FEW_CODES, Variable
from spvmp.errors import SpvmpError
from spvmp.results.effects import axes, domains
from spvmp.results.effects.expressions import Expressions, with_columns

MAX_ROWS = 250_000
# The default number of points on each axis of a curve, of a surface, and of anything beyond.
_POINTS = (100, 40, 12)
# The most that they rise to when the terms need more. A simultaneous band holds draws of a whole curve.
_MOST_POINTS = (50_000, 240, 24)
_MOST_SIMULTANEOUS = (4000, 64, 16)


@dataclass(frozen=True)
class Grid:
    """`frame` holds one curve after another, with `lengths` rows. `groups` names the factors in play.

    `factors` are the variables that run over levels. `narrowed` names the expressions that cut a curve
    short, and `periods` has the length of the one cycle that a variable covers.
    """

    expressions: Expressions
    frame: pd.DataFrame
    lengths: Array
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    narrowed: tuple[str, ...]
    by: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    periods: dict[str, float] = field(default_factory=dict)

    def note(self, design: Design) -> str:
        """Where everything else is, in words."""
        values = ", ".join(f"{name} = {written(self.frame[name].iloc[0])}" for name in self.held)
        factors = (factor.name for predictor in design.predictors for factor in predictor.factors)
        absent = ", ".join(dict.fromkeys(name for name in factors if name not in self.groups))
        sentences = [f"Held at {values}." * bool(values), f"The effects of {absent} are zero." * bool(absent)]
        return " ".join(filter(None, [*sentences, self.coverage]))

    @property
    def coverage(self) -> str:
        """What part of the variables' ranges the grid covers, if not the whole."""
        sentences = [f"One cycle of {name} is shown." for name in self.periods]
        return " ".join(sentences + [f"Shown only where {each} is in range." for each in self.narrowed])


@dataclass(frozen=True)
class Density:
    """The `points` that the caller asked for, and whether the band over them is `simultaneous`."""

    points: Any
    simultaneous: bool

    def counts(self, dimensions: int, curves: int) -> tuple[int, int | None]:
        """The points on each axis, and the most that they may rise to."""
        if self.points is not None:
            return _check_size(check_count("points", self.points, 2)), None
        place = min(max(dimensions, 1), 3) - 1
        most = (_MOST_SIMULTANEOUS if self.simultaneous else _MOST_POINTS)[place]
        return _POINTS[place], min(most, int((MAX_ROWS / curves) ** (1 / (place + 1))))


def written(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def names_of(what: str, given: Any, known: Sequence[str]) -> tuple[str, ...]:
    """One name or several."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(set(map(repr, names))) < len(names):
        raise SpvmpError(f"{what} names a variable twice: {brief(given)}.")
    return tuple(check_choice(what, name, known) for name in names)


def settings(design: Design, at: Any, known: Sequence[str]) -> dict[str, pd.Index]:
    """The values that `at` gives each variable."""
    if not (at is None or isinstance(at, Mapping)):
        raise SpvmpError(f'at must be a dict of values by variable, such as {{"age": 40}}, not {brief(at)}.')
    return {
        name: values_of(design.variables[check_choice("A name in at", name, known)], given)
        for name, given in (at or {}).items()
    }


def values_of(variable: Variable, given: Any) -> pd.Index:
    """One value or several as the data would hold them, so that a date may be given as text."""
    try:
        values = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given], tupleize_cols=False)
        if not len(values) or values.hasnans or not all(map(pd.api.types.is_scalar, values)):
            raise ValueError
        if variable.kind in ("date", "duration") and pd.api.types.is_numeric_dtype(values):
            raise ValueError
        if variable.kind == "date":
            values = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else pd.DatetimeIndex(values)
            return values.tz_localize(variable.zone) if values.tz is None else values
        return pd.TimedeltaIndex(values) if variable.kind == "duration" else values
    except (TypeError, ValueError):
        raise SpvmpError(
            f"{variable.name} needs a value of its own kind ({variable.kind}) or a list of them, "
            f"with none missing, not {brief(given)}."
        ) from None


def product(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Every combination of the tables' rows, with the last varying fastest."""
    size = 1
    for table in tables:
        size = _check_size(size * len(table))
    found = pd.DataFrame(index=[0])
    for table in tables:
        found = found.merge(table, how="cross")
    return found


def build(
    design: Design,
    place: int,
    variable: Any,
    by: Any,
    at: Any,
    density: Density,
    varied: Mapping[str, pd.Index],
    typical: Mapping[str, Any],
) -> Grid:
    """The grid for a curve of the predictor at `place`.

    A contrast fills in the `varied` columns itself. `typical` overrides where columns are held.
    """
    known = list(design.variables)
    variables, values = names_of("variable", variable, known), settings(design, at, known)
    if len(variables) not in (1, 2):
        raise SpvmpError("A curve runs along one variable, or over a pair. Give the others as by= or at=.")
    taken = [*variables, *varied]
    if by is None:
        splits = _default_splits(design, place, variables, [*taken, *values])
    else:
        splits = named_splits(design, by)
    roles = [*taken, *splits, *(name for name in values if name in varied)]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise SpvmpError(f"{twice[0]} is given two roles. Name it in only one of variable, by and between.")
    splits += [name for name, given in values.items() if len(given) > 1 and name not in roles]

    groups = _groups_in_play(design, variables, {*varied, *splits, *values})
    needed = design.needs(groups)
    if idle := [name for name in (*taken, *splits) if name not in needed]:
        raise SpvmpError(
            f"{idle[0]} acts only through group effects, which are zero unless a grouping factor is named. "
            "Name one as by=, or a group in at=."
        )
    held = [name for name in needed if name not in (*taken, *splits)]
    expressions = Expressions.of_model(design, groups)
    row = typical_row(expressions, needed, typical)
    fixed = [pd.DataFrame({name: values[name]}) for name in held if name in values]
    curves = product([*split_tables(expressions, splits, values), *fixed])
    free = [name for name in held if name not in values]
    stated = [pd.DataFrame({name: values[name]}) for name in variables if name in values]
    sides = [pd.DataFrame(dict(varied))] if varied else []
    running = expressions.reading(*(name for name in variables if name not in values)).nodes
    still = expressions.only([node for node in expressions.reading(*free).computed if node not in running])
    if still.nodes:
        row = domains.suited_row(still, row, free, product([curves, *stated, *sides]))
    curves = with_columns(curves, {name: row[name] for name in free})
    grid = _run(expressions, variables, values, row, curves, varied, density, {})
    frame = grid.frame[[*variables, *splits, *held]]
    return replace(grid, frame=frame, by=tuple(splits), held=tuple(held), groups=groups)


def for_smooth(expressions: Expressions, at: Any, density: Density) -> Grid:
    """The grid for one smooth alone. Of many cycles that are all alike, it covers the first."""
    variables = expressions.columns
    values = settings(expressions.design, at, variables)
    points = density.counts(len(variables), 1)[0]
    found = {name: axes.period(expressions, name, points) for name in variables if name not in values}
    periods = {name: period for name, period in found.items() if period}
    row = typical_row(expressions, variables, {})
    return _run(expressions, variables, values, row, product([]), {}, density, periods)


def _groups_in_play(design: Design, variables: Sequence[str], named: Collection[str]) -> tuple[str, ...]:
    """The grouping factors whose columns are all named. A trend that a curve runs along names no group."""
    factors = [factor for predictor in design.predictors for factor in predictor.factors]
    others = [each.name for each in factors if set(each.columns) <= set(named) - set(variables)]
    expressions = Expressions.of_model(design, others)
    trends = {
        name for name in variables if name in expressions.columns and not axes.has_levels(expressions, name)
    }
    in_play = {*variables, *named} - trends
    return tuple(dict.fromkeys(factor.name for factor in factors if in_play.issuperset(factor.columns)))


def typical_row(expressions: Expressions, names: Sequence[str], typical: Mapping[str, Any]) -> dict[str, Any]:
    row = {}
    for name in names:
        variable = expressions.design.variables[name]
        centre = variable.to_values(np.array([variable.centre])).tolist()[0]
        row[name] = typical.get(name, variable.typical if axes.has_levels(expressions, name) else centre)
    return domains.typical_row(expressions, row)


def _run(
    expressions: Expressions,
    variables: tuple[str, ...],
    at: Mapping[str, pd.Index],
    row: Mapping[str, Any],
    curves: pd.DataFrame,
    varied: Mapping[str, pd.Index],
    density: Density,
    periods: dict[str, float],
) -> Grid:
    """Run the variables along each of the `curves`, as far as the expressions allow."""
    known = expressions.design.variables
    levelled = [name for name in variables if axes.has_levels(expressions, name)]
    factors = tuple(name for name in variables if name in levelled or axes.has_codes(expressions, name, row))
    counts = density.counts(len(variables) - len(factors), len(curves))
    row = {**row, **curves.to_dict("index")[0]} if len(curves.columns) else row

    def steps(name: str, low: float = -np.inf, high: float = np.inf) -> pd.DataFrame:
        low, high = max(low, known[name].low), min(high, known[name].high)
        ends = low, low + periods[name] if name in periods else high
        return pd.DataFrame({name: axes.steps(expressions, name, row, ends, *counts)})

    def axis(name: str) -> pd.DataFrame:
        if name in at or name in levelled:
            return pd.DataFrame({name: at[name] if name in at else known[name].level_values})
        return steps(name)

    along = product([axis(name) for name in variables])
    frame, lengths = product([curves, along]), np.full(len(curves), len(along))
    free = [name for name in variables if name not in at]
    sides = [dict(zip(varied, side, strict=True)) for side in zip(*varied.values(), strict=True)] or [{}]
    own = expressions.reading(*free)
    strays = dict.fromkeys(node for side in sides for node in domains.strays(own, with_columns(frame, side)))
    if strays:
        own, numbers = own.only(strays), np.repeat(np.arange(len(curves)), len(along))
        if len(variables) == 1 and not factors:
            frame, numbers = _narrowed(own, variables[0], curves, sides, steps)
        frame, numbers = _usable(own, frame, numbers, sides, len(variables) == 1)
        lengths = np.unique(numbers, return_counts=True)[1]
    narrowed = tuple(
        node.text for node in strays if len(variables) == 1 or lengths.sum() < len(curves) * len(along)
    )
    return Grid(expressions, frame, lengths, variables, factors, narrowed, periods=periods)


def _narrowed(
    expressions: Expressions,
    name: str,
    curves: pd.DataFrame,
    sides: Sequence[Mapping[str, Any]],
    steps: Callable[..., pd.DataFrame],
) -> tuple[pd.DataFrame, Array]:
    """Each curve over the stretch that keeps the expressions in range, and each row's curve."""
    parts = []
    others = [each for each in expressions.columns if each in curves]
    stretches: dict[tuple[Any, ...], pd.DataFrame] = {}
    for place in range(len(curves)):
        key = tuple(curves[each].iloc[place] for each in others)
        if key not in stretches:
            rows = [{**dict(zip(others, key, strict=True)), **side} for side in sides]
            found = [domains.extent(expressions, row, name) or (np.inf, -np.inf) for row in rows]
            low, high = max(each[0] for each in found), min(each[1] for each in found)
            stretches[key] = steps(name, low, high) if low < high else steps(name)
        parts.append(product([curves.iloc[[place]], stretches[key]]))
    return pd.concat(parts, ignore_index=True), np.repeat(
        np.arange(len(parts)), [len(each) for each in parts]
    )


def _usable(
    expressions: Expressions,
    frame: pd.DataFrame,
    numbers: Array,
    sides: Sequence[Mapping[str, Any]],
    strict: bool,
) -> tuple[pd.DataFrame, Array]:
    """The rows that have values. If `strict`, a curve with any rows in range keeps only those."""
    frames = [with_columns(frame, side) for side in sides]
    keep = np.all([domains.defined(expressions, each) for each in frames], axis=0)
    if not keep.any():
        raise domains.no_value(expressions, pd.concat(frames))
    if strict:
        inside = np.all([domains.inside(expressions, each) for each in frames], axis=0)
        keep &= inside | ~np.isin(numbers, numbers[inside])
    return frame[keep].reset_index(drop=True), numbers[keep]


def _default_splits(design: Design, place: int, variables: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The factors that the variables' smooths are split by."""
    splits = (
        smooth.by
        for smooth in design.predictors[place].smooths
        if smooth.level is not None and set(smooth.variables) & set(variables)
    )
    return [name for name in dict.fromkeys(splits) if name is not None and name not in taken]


def named_splits(design: Design, by: Any) -> list[str]:
    """The columns that `by` names, directly or through a grouping factor such as `a:b`."""
    columns: dict[str, tuple[str, ...]] = {name: (name,) for name in design.variables}
    columns |= {factor.name: factor.columns for each in design.predictors for factor in each.factors}
    return list(
        dict.fromkeys(column for name in names_of("by", by, list(columns)) for column in columns[name])
    )


def split_tables(
    expressions: Expressions, splits: Sequence[str], at: Mapping[str, pd.Index]
) -> list[pd.DataFrame]:
    """The values that get a curve each. Of a grouping such as `a:b`, only the pairs that exist do."""
    tables, free = [], [name for name in splits if name not in at]
    factors = [factor for predictor in expressions.design.predictors for factor in predictor.factors]
    for factor in sorted(factors, key=lambda factor: -len(factor.columns)):
        if len(factor.columns) == len(factor.keys) > 1 and set(factor.columns) <= set(free):
            tables.append(pd.DataFrame(factor.labels, columns=list(factor.columns)))
            free = [name for name in free if name not in factor.columns]
    tables += [pd.DataFrame({name: split_values(expressions.design.variables[name])}) for name in free]
    return tables + [pd.DataFrame({name: at[name]}) for name in splits if name in at]


def split_values(variable: Variable) -> pd.Index:
    """Every level, or each of a few codes, or else the ends and the middle."""
    if variable.levels is not None:
        return variable.level_values
    if variable.codes is not None and len(variable.codes) <= FEW_CODES:
        return variable.to_values(variable.codes)
    return variable.to_values(variable.nearest(np.linspace(variable.low, variable.high, 3)))


def _check_size(rows: int) -> int:
    if rows > MAX_ROWS:
        raise SpvmpError(
            f"This grid would have {rows:,} rows or more, and the limit is {MAX_ROWS:,}. "
            "Ask for fewer points, or choose some levels with at=."
        )
    return rows
