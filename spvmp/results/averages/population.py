"""The rows that an average runs over, and the cells to which each of them is set in turn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spvmp.arguments import check_choice
from spvmp.arrays import Array
from spvmp.design.data.frames import Table
from spvmp.design.expressions.batches import read_batch
from spvmp.design.rows import PredictorRows
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows
from spvmp.posterior.draws import RowsByPlace
from spvmp.posterior.fitted import FittedModel, frequencies
from spvmp.posterior.scales import PredictionScale
from spvmp.results.averages.support import Support
from spvmp.results.effects import axes, derivatives, grids
from spvmp.results.effects.expressions import Expressions, with_columns
from spvmp.results.effects.group_choice import GroupChoice

# The most rows that are built at once.
_BLOCK = 1 << 15
# A number with no more distinct values than this is set to each of them.
_FEW_VALUES = 10
_GLANCE = 2000

# A predictor's place, and a grouping factor's within it.
FactorKey = tuple[int, int]


@dataclass(frozen=True)
class WeightedRows:
    """Each cell's average is `weights`, which is (cells, rows), times the scale at the `rows`."""

    rows: RowsByPlace
    weights: Any

    def __len__(self) -> int:
        return int(self.weights.shape[1])


@dataclass(frozen=True)
class Population:
    """Every row of `frame` is set to each row of `cells`, and counts for its share of the `weights`.

    A row keeps its `own_groups` whatever is set, unless the cells name the group: those are `set_groups`. If
    `pooled`, the linear predictors are averaged before the scale is applied. With `along`, the average is of
    the derivative in that variable. `splits` are the columns in which the cells differ.
    """

    scale: PredictionScale
    choice: GroupChoice
    frame: pd.DataFrame
    weights: Array
    cells: pd.DataFrame
    splits: tuple[str, ...]
    own_groups: Mapping[FactorKey, Array]
    set_groups: Mapping[FactorKey, Array]
    pooled: bool
    along: str | None
    note: str

    @property
    def groups(self) -> dict[FactorKey, Array]:
        """The sorted codes in use."""
        return {key: np.unique(codes) for key, codes in {**self.own_groups, **self.set_groups}.items()}

    def blocks(self) -> Iterator[WeightedRows]:
        """All the rows of all the cells, a bounded number at a time. It ends by warning of any doubts."""
        support, count = Support(self.choice), len(self.frame)
        if self.pooled:
            for some in spans(len(self.cells), _BLOCK // count):
                yield self._pooled(np.arange(some.start, some.stop), support)
        else:
            for some in spans(len(self.cells) * count, _BLOCK):
                cells, places = np.divmod(np.arange(some.start, some.stop), count)
                yield self._weighted(cells, places, self.weights[places], support)
        support.warn(self.frame, self.cells)

    def sample(self, count: int) -> WeightedRows:
        """About so many of the rows, chosen by their weights, in every cell."""
        places, copies = np.unique(systematic_sample(self.weights, count), return_counts=True)
        cells, turns = np.divmod(np.arange(len(self.cells) * len(places)), len(places))
        return self._weighted(cells, places[turns], copies[turns] / count, Support(self.choice))

    def _weighted(self, cells: Array, places: Array, weights: Array, support: Support) -> WeightedRows:
        frame = self._set(cells, places)
        if self.along is not None:
            turns, factors, values = self._differences(frame)
            cells, places, weights = cells[turns], places[turns], weights[turns] * factors
            frame = with_columns(frame.iloc[turns], {self.along: values})
        return WeightedRows(self._rows(frame, cells, places, support), self._by_cell(cells, weights))

    def _pooled(self, cells: Array, support: Support) -> WeightedRows:
        count, weights, moved = len(self.frame), np.ones(len(cells)), {}
        if self.along is not None:
            turns, weights, values = self._differences(self._set(cells, np.zeros(len(cells), int)))
            cells, moved = cells[turns], {self.along: values.repeat(count)}
        each, places = cells.repeat(count), np.tile(np.arange(count), len(cells))
        rows = self._rows(with_columns(self._set(each, places), moved), each, places, support)
        predictors = self.choice.design.predictors
        means = {k: _mean_rows(own, count, len(predictors[k].transform)) for k, own in rows.items()}
        return WeightedRows(means, self._by_cell(cells, weights))

    def _by_cell(self, cells: Array, weights: Array) -> Any:
        return sparse.csc_array((weights, cells, np.arange(len(cells) + 1)), (len(self.cells), len(cells)))

    def _set(self, cells: Array, places: Array) -> pd.DataFrame:
        values = {name: column.array.take(cells) for name, column in self.cells.items()}
        return with_columns(self.frame.iloc[places], values)

    def _differences(self, frame: pd.DataFrame) -> tuple[Array, Array, Any]:
        """The terms of each row's derivative: whose they are, their weights, and the variable's values."""
        name = str(self.along)
        expressions = Expressions.of_model(self.choice.design, self.choice.names).reading(name)
        parts = derivatives.differences(expressions, frame[list(expressions.columns)], name, 1, None)
        weights = np.concatenate([weight for weight, _ in parts])
        used = np.flatnonzero(weights)
        return used % len(frame), weights[used], pd.concat([each[name] for _, each in parts]).array[used]

    def _rows(self, frame: pd.DataFrame, cells: Array, places: Array, support: Support) -> RowsByPlace:
        new = self.choice.rows(frame, quiet=True)
        if not new.complete.all():
            raise SpvmpError("The formula has no value at some of these rows. Choose other values with at=.")
        rows = dict(self.scale.needed(new.rows))
        codes = {key: each[places] for key, each in self.own_groups.items()}
        for (place, number), own in (codes | {k: each[cells] for k, each in self.set_groups.items()}).items():
            if place in rows:
                groups = list(rows[place].matrix.groups)
                groups[number] = replace(groups[number], codes=own)
                rows[place] = replace(rows[place], matrix=replace(rows[place].matrix, groups=tuple(groups)))
        support.inspect({place: new.rows[place] for place in rows})
        return rows


def systematic_sample(weights: Array, count: int) -> Array:
    """The places of `count` rows with chances in proportion to their weights, the same ones every time."""
    order = np.random.default_rng(0).permutation(len(weights))
    totals = np.cumsum(weights[order])
    return np.sort(order[totals.searchsorted((np.arange(count) + 0.5) * totals[-1] / count)])


def _mean_rows(rows: PredictorRows, count: int, size: int) -> PredictorRows:
    """The mean of each run of `count` rows, whose basis has this `size`."""
    matrix, runs = rows.matrix, len(rows.matrix) // count
    places = matrix.columns + size * (np.arange(len(matrix)) // count)[:, None]
    values = np.bincount(places.ravel(), matrix.values.ravel(), runs * size).reshape(runs, size) / count
    groups = tuple(
        GroupRows(part.codes[::count].copy(), part.values.reshape(runs, count, -1).mean(axis=1))
        for part in matrix.groups
    )
    offset = None if rows.offset is None else rows.offset.reshape(runs, count).mean(axis=1)
    return PredictorRows(
        SparseRows(np.tile(np.arange(size, dtype=np.int32), (runs, 1)), values, groups), offset
    )


@dataclass(frozen=True)
class Averaging:
    """The arguments that every average takes, as the user gave them."""

    by: Any
    at: Any
    over: Any
    groups: Any
    scale: Any


def population(
    model: FittedModel, asked: Averaging, compared: str | None = None, along: str | None = None
) -> Population:
    """The levels of the `compared` variable vary fastest among the cells."""
    design, scale = model.design, PredictionScale.named(model, asked.scale)
    pooled = isinstance(asked.over, str) and check_choice("over", asked.over, ("data", "grid")) == "grid"
    at = grids.settings(design, asked.at, list(design.variables))
    splits = [] if asked.by is None else grids.named_splits(design, asked.by)
    if compared in splits:
        raise SpvmpError(f"{compared} is given two roles. Name it as the variable or in by, not both.")
    splits += [name for name, values in at.items() if len(values) > 1 and name not in (*splits, compared)]
    last = [] if compared is None else [compared]
    named = {*splits, *last, *at}
    choice = _choice(model, asked.groups, named if pooled else None)
    _refuse_idle(choice, named, [*splits, *last], along)
    held = {name: values for name, values in at.items() if name not in (*splits, *last)}

    expressions = Expressions.of_model(design, choice.names)
    factors = {
        (place, number): set(factor.columns) <= named
        for place, predictor in enumerate(design.predictors)
        for number, factor in enumerate(predictor.factors)
        if factor.name in choice.names and not choice.averaged
    }
    free = [name for name in choice.needs if name not in named]
    if pooled:
        frame, typical = _grid(expressions, free)
        weights, source = np.ones(len(frame)), None if model.training is None else model.training.frame
    else:
        frame, weights, words = _data(model, asked.over, choice.needs, named)
        source, typical = frame if model.training is None else model.training.frame, {}
    at = (
        _few_values(expressions, source, [name for name in (*splits, *last) if name not in at], compared) | at
    )
    tables = [pd.DataFrame({name: values}) for name, values in held.items() if name in choice.needs]
    tables += [*grids.split_tables(expressions, splits, at), *grids.split_tables(expressions, last, at)]
    cells = grids.product(tables)
    if len(splits) > 1:
        ranks = [pd.factorize(cells[name])[0] for name in reversed(splits)]
        cells = cells.iloc[np.lexsort(ranks)].reset_index(drop=True)
    frame = with_columns(frame, {name: cells[name].iloc[0] for name in cells if name not in frame})
    own = {key: _codes(model, key, frame) for key, is_set in factors.items() if not is_set}
    chosen = {key: _codes(model, key, cells) for key, is_set in factors.items() if is_set}
    places, weights = _distinct([*(frame[name] for name in free), *own.values()], weights)
    if pooled:
        crossed = ", ".join(name for name in free if name not in typical)
        words = f"Averaged equally over the levels of {crossed}, on the link scale." * bool(crossed)
    sentences = [
        words,
        f"Every row is set to each value of {', '.join([*last, *splits])} in turn." * (not pooled)
        if splits or last
        else "",
        _held({name: values[0] for name, values in held.items()} | typical),
        *_group_words(choice, factors),
    ]
    return Population(
        scale,
        choice,
        frame.iloc[places],
        weights / weights.sum(),
        cells,
        tuple(splits),
        {key: codes[places] for key, codes in own.items()},
        chosen,
        pooled,
        along,
        " ".join(filter(None, sentences)),
    )


def _choice(model: FittedModel, groups: Any, named: set[str] | None) -> GroupChoice:
    """The rows of a grid, in which some columns are `named`, have no group of their own."""
    choice = GroupChoice.of(model.design, groups)
    if named is None or choice.averaged:
        return choice
    unnamed = {each.name for each in model.stacking.factors if not set(each.columns) <= named}
    if not isinstance(groups, bool | np.bool_) and (wanted := sorted(unnamed & set(choice.names))):
        raise SpvmpError(
            f'The rows of over="grid" have no {wanted[0]}. Name it in by or at, or leave it out.'
        )
    return replace(choice, names=tuple(name for name in choice.names if name not in unnamed))


def _refuse_idle(choice: GroupChoice, named: set[str], varied: Sequence[str], along: str | None) -> None:
    design, acting = choice.design, {*choice.design.needs(False), *choice.covariates}
    if along is not None:
        expressions, variable = Expressions.of_model(design, choice.names), design.variables[along]
        if variable.kind == "factor" or (along in acting and axes.has_levels(expressions, along)):
            raise SpvmpError(f"{along} has levels, not a slope. Use comparisons({along!r}).")
        varied = [*varied, along]
    for factor in (factor for each in design.predictors for factor in each.factors):
        if factor.name in choice.names and not choice.averaged and set(factor.columns) <= named:
            acting |= set(factor.columns)
    if idle := [name for name in varied if name not in acting]:
        raise SpvmpError(
            f"{idle[0]} acts only through group effects that are not in play here. Use groups=True, and name "
            "all the columns of its grouping factor."
        )


def _grid(expressions: Expressions, free: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Every combination of the factors' levels, and the values at which the numbers stand."""
    row, variables = (
        grids.typical_row(expressions, [*expressions.columns, *free], {}),
        expressions.design.variables,
    )
    crossed = {}
    for name in free:
        if axes.has_levels(expressions, name):
            crossed[name] = variables[name].level_values
        elif axes.has_codes(expressions, name, row):
            crossed[name] = variables[name].to_values(np.asarray(variables[name].codes))
    typical = {name: row[name] for name in free if name not in crossed}
    frame = grids.product([pd.DataFrame({name: values}) for name, values in crossed.items()])
    return with_columns(frame, typical), typical


def _data(
    model: FittedModel, over: Any, needs: Sequence[str], named: set[str]
) -> tuple[pd.DataFrame, Array, str]:
    """The complete rows, their weights, and the same in words."""
    column = model.weights_column
    if isinstance(over, str):
        if model.training is None:
            raise SpvmpError(
                "This fit does not hold its rows: it was updated, fitted on Dask, or saved without "
                'data=True. Pass the rows to average over as over=frame, or use over="grid".'
            )
        rows, weighted = model.training, ", by their weights" * (model.training.weights is not None)
        words = f"Averaged over the {len(rows.frame):,} fitted rows{weighted}."
        return rows.frame[list(needs)], frequencies(rows), words
    table = Table(over)
    names = [name for name in needs if name not in named or name in table]
    for name in names:
        if name not in table:
            cure = "Give it a value in at=" if name in model.design.needs(False) else "Pass groups=False"
            raise SpvmpError(f"{table.absence(name)} {cure}, or add the column.")
    frame = table.select(names)
    complete = read_batch(frame, [name for name in names if name not in named], model.design.scope)[1]
    weights, weighted = np.ones(len(frame)), ", each counting once" * model.data_summary.weighted
    if column is not None and column in table:
        weights = pd.to_numeric(table.select([column])[column], errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        if (weights < 0).any() or np.isinf(weights).any():
            raise SpvmpError(f"The weights in {column!r} must be finite and not negative.")
        weighted = f", weighted by {column}"
    complete &= weights > 0
    if not complete.any():
        raise SpvmpError("The frame given as over has no complete rows to average.")
    frame = frame[complete]
    gaps = [name for name in named if name in frame and frame[name].isna().any()]
    left = f" {(~complete).sum():,} with a missing value or no weight are left out." * (not complete.all())
    words = f"Averaged over the {len(frame):,} rows given{weighted}.{left}"
    return frame.drop(columns=gaps), weights[complete], words


def _few_values(
    expressions: Expressions, source: pd.DataFrame | None, names: Sequence[str], compared: str | None
) -> dict[str, pd.Index]:
    """The values of those numbers that take only a few, such as a dose or a 0/1 code."""
    found = {}
    for name in names:
        variable = expressions.design.variables[name]
        if variable.levels is not None or (variable.codes is not None and len(variable.codes) <= _FEW_VALUES):
            continue
        seen = source is not None and name in source
        numbers = np.unique(variable.to_numbers(source[name])) if source is not None and seen else np.empty(0)
        if 1 < len(numbers) <= _FEW_VALUES:
            found[name] = variable.to_values(numbers)
        elif (variable.low, variable.high) == (0, 1) and not seen:
            found[name] = pd.Index([0.0, 1.0])
        elif name == compared:
            raise SpvmpError(
                f"{name} is a number, so say which values to compare, as in at={{{name!r}: [a, b]}}, or ask "
                f"for slopes({name!r})."
            )
        if name in found and source is not None and seen and pd.api.types.is_integer_dtype(source[name]):
            found[name] = found[name].astype(int)
    return found


def _codes(model: FittedModel, key: FactorKey, frame: pd.DataFrame) -> Array:
    design, (place, number) = model.design, key
    factor = design.predictors[place].factors[number]
    batch = read_batch(frame, factor.columns, design.scope)[0]
    for name in factor.columns:
        design.variables[name].check(batch.columns[name], frame[name])
    return design.bases[place].groups[number].groups(factor, batch)[0]


def _distinct(columns: Sequence[Any], weights: Array) -> tuple[Array, Array]:
    """The places of the rows that differ, and their total weights. Rows that seldom repeat all stay."""
    if any(len(pd.unique(column[:_GLANCE])) > 0.9 * _GLANCE for column in map(np.asarray, columns)):
        return np.arange(len(weights)), weights
    kinds = np.zeros(len(weights), np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        kinds = pd.factorize(kinds * len(values) + codes)[0]
    return np.unique(kinds, return_index=True)[1], np.bincount(kinds, weights)


def _held(values: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{name} = {grids.written(value)}" for name, value in values.items())
    return f"Held at {listed}." * bool(values)


def _group_words(choice: GroupChoice, is_set: Mapping[FactorKey, bool]) -> Iterator[str]:
    predictors = choice.design.predictors
    if choice.averaged:
        yield f"Averaged over the population of {', '.join(choice.names)}."
    if own := dict.fromkeys(predictors[k].factors[j].name for (k, j), each in is_set.items() if not each):
        yield f"Each row keeps its own effects of {', '.join(own)}."
    names = (factor.name for each in predictors for factor in each.factors)
    if absent := dict.fromkeys(name for name in names if name not in choice.names):
        yield f"The effects of {', '.join(absent)} are zero."
