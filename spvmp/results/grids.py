"""The rows at which a curve is evaluated: what runs along it, what splits it, and what is held still."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spvmp.design import Design
from spvmp.design.variables import Variable
from spvmp.errors import SpvmpError
from spvmp.results.arguments import brief, check_choice, check_count

MAX_ROWS = 250_000
# The default number of points on each axis of a curve, of a surface, and of anything beyond.
_POINTS = (100, 40, 12)


@dataclass(frozen=True)
class Grid:
    """`frame` holds one curve after another, each of `length` rows. `groups` names the factors in play."""

    frame: pd.DataFrame
    length: int
    variables: tuple[str, ...]
    by: tuple[str, ...]
    held: tuple[str, ...]
    groups: tuple[str, ...]

    def note(self, design: Design) -> str:
        """Where everything else is, in words."""
        values = ", ".join(f"{name} = {written(self.frame[name].iloc[0])}" for name in self.held)
        factors = (factor.name for predictor in design.predictors for factor in predictor.factors)
        absent = ", ".join(dict.fromkeys(name for name in factors if name not in self.groups))
        sentences = [f"Held at {values}." * bool(values), f"The effects of {absent} are zero." * bool(absent)]
        return " ".join(filter(None, sentences))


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


def axes(
    design: Design, variables: Sequence[str], at: Mapping[str, pd.Index], points: Any
) -> list[pd.DataFrame]:
    """The values along each variable that a curve runs over."""
    continuous = sum(design.variables[name].levels is None for name in variables)
    count = _POINTS[min(max(continuous, 1), 3) - 1] if points is None else check_count("points", points, 2)
    _check_size(count)
    return [
        pd.DataFrame({name: at[name] if name in at else _steps(design.variables[name], count)})
        for name in variables
    ]


def product(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Every combination of the tables' rows, with the last varying fastest."""
    size = 1
    for table in tables:
        size = _check_size(size * len(table))
    found = tables[0]
    for table in tables[1:]:
        found = found.merge(table, how="cross")
    return found


def build(
    design: Design, place: int, variable: Any, by: Any, at: Any, points: Any, varied: Sequence[str] = ()
) -> Grid:
    """The grid for a curve of the predictor at `place`. A contrast fills in the `varied` columns itself."""
    known = list(design.variables)
    variables, values = names_of("variable", variable, known), settings(design, at, known)
    if len(variables) not in (1, 2):
        raise SpvmpError("A curve runs along one variable, or over a pair. Give the others as by= or at=.")
    taken = [*variables, *varied]
    if by is None:
        splits = _default_splits(design, place, variables, [*taken, *values])
    else:
        splits = _named_splits(design, by)
    roles = [*taken, *splits, *(name for name in values if name in varied)]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise SpvmpError(f"{twice[0]} is given two roles. Name it in only one of variable, by and between.")
    splits += [name for name, given in values.items() if len(given) > 1 and name not in roles]

    in_play = {*taken, *splits, *values}
    factors = [factor for predictor in design.predictors for factor in predictor.factors]
    groups = tuple(dict.fromkeys(factor.name for factor in factors if in_play.issuperset(factor.columns)))
    needed = design.needs(groups)
    if idle := [name for name in (*taken, *splits) if name not in needed]:
        raise SpvmpError(
            f"{idle[0]} acts only through group effects, which are zero unless a grouping factor is named. "
            "Name one as by=, or a group in at=."
        )
    held = [name for name in needed if name not in (*taken, *splits)]
    along = axes(design, variables, values, points)
    still = [pd.DataFrame({name: values.get(name, [design.variables[name].typical])}) for name in held]
    frame = product([*_split_tables(design, splits, values), *along, *still])
    length = len(along[0]) * (len(along[1]) if len(along) > 1 else 1)
    return Grid(frame[[*variables, *splits, *held]], length, variables, tuple(splits), tuple(held), groups)


def _default_splits(design: Design, place: int, variables: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The factors that the variables' smooths are split by."""
    splits = (
        smooth.by
        for smooth in design.predictors[place].smooths
        if smooth.level is not None and set(smooth.variables) & set(variables)
    )
    return [name for name in dict.fromkeys(splits) if name is not None and name not in taken]


def _named_splits(design: Design, by: Any) -> list[str]:
    """The columns that `by` names, directly or through a grouping factor such as `a:b`."""
    columns: dict[str, tuple[str, ...]] = {name: (name,) for name in design.variables}
    columns |= {factor.name: factor.columns for each in design.predictors for factor in each.factors}
    return list(
        dict.fromkeys(column for name in names_of("by", by, list(columns)) for column in columns[name])
    )


def _split_tables(design: Design, splits: Sequence[str], at: Mapping[str, pd.Index]) -> list[pd.DataFrame]:
    """The values that get a curve each. Of a grouping such as `a:b`, only the pairs that exist do."""
    tables, free = [], [name for name in splits if name not in at]
    factors = [factor for predictor in design.predictors for factor in predictor.factors]
    for factor in sorted(factors, key=lambda factor: -len(factor.columns)):
        if len(factor.columns) == len(factor.keys) > 1 and set(factor.columns) <= set(free):
            tables.append(pd.DataFrame(factor.labels, columns=list(factor.columns)))
            free = [name for name in free if name not in factor.columns]
    tables += [pd.DataFrame({name: _steps(design.variables[name], 3)}) for name in free]
    return tables + [pd.DataFrame({name: at[name]}) for name in splits if name in at]


def _steps(variable: Variable, points: int) -> pd.Index:
    """A number that also serves as a factor can take only its levels."""
    return (
        pd.Index(variable.levels)
        if variable.kind == "number" and variable.levels is not None
        else variable.grid(points)
    )


def _check_size(rows: int) -> int:
    if rows > MAX_ROWS:
        raise SpvmpError(
            f"This grid would have {rows:,} rows or more, and the limit is {MAX_ROWS:,}. "
            "Ask for fewer points, or choose some levels with at=."
        )
    return rows
