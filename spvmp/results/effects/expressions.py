"""The expressions that a curve passes through, read at trial rows where they may have no value."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design import Design
from spvmp.design.data.values import Labels
from spvmp.design.expressions.batches import Batch, read_batch
from spvmp.design.expressions.calls import option
from spvmp.design.expressions.functions import FACTOR_FUNCTIONS, LEARNED_FUNCTIONS
from spvmp.design.expressions.names import columns_under, evaluated, plain_column
from spvmp.design.terms.base import Basis
from spvmp.design.terms.groups import Wiggles
from spvmp.design.terms.smooths import SmoothBasis
from spvmp.errors import SpvmpError
from spvmp.formula import Expr


@dataclass(frozen=True)
class Expressions:
    """`nodes` are the predictors in play. `margins` are the bases that some of them feed."""

    design: Design
    nodes: tuple[Expr, ...]
    margins: tuple[Basis, ...]

    @staticmethod
    def of_model(design: Design, groups: Collection[str]) -> "Expressions":
        """Those of every term, but of the grouping factors only `groups`."""
        nodes: list[Expr] = []
        smooths: list[SmoothBasis] = []
        for basis, predictor in zip(design.bases, design.predictors, strict=True):
            pairs = zip(basis.groups, predictor.factors, strict=True)
            parts = [part for group, factor in pairs if factor.name in groups for part in group.parts]
            nodes += [*basis.nodes(predictor.factors, ()), *(node for part in parts for node in part.nodes)]
            smooths += [*basis.shared.smooths, *(part.smooth for part in parts if isinstance(part, Wiggles))]
        margins = tuple(margin for smooth in smooths for margin in smooth.margins)
        return Expressions(design, tuple(dict.fromkeys(nodes)), margins)

    @staticmethod
    def of_smooth(design: Design, smooth: SmoothBasis) -> "Expressions":
        return Expressions(design, tuple(dict.fromkeys(smooth.arguments)), smooth.margins)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.under(self.nodes)

    @property
    def computed(self) -> list[Expr]:
        """The nodes that are more than a column."""
        return [node for node in self.nodes if plain_column(node) is None]

    def under(self, nodes: Iterable[Expr]) -> tuple[str, ...]:
        return columns_under(nodes, self.design.variables)

    def reading(self, *names: str) -> "Expressions":
        """Those that read any of these columns."""
        return self.only([node for node in self.nodes if set(names) & set(self.under([node]))])

    def only(self, nodes: Collection[Expr]) -> "Expressions":
        margins = tuple(margin for margin in self.margins if set(margin.arguments) & set(nodes))
        return replace(self, nodes=tuple(nodes), margins=margins)

    def read(self, node: Expr, frame: pd.DataFrame) -> Array:
        """A number for each row, or NaN if there is no value. A level gives its code."""
        batch = self._batch(node, frame)
        functions = {name: _tolerant(function) for name, function in batch.scope.functions.items()}
        batch = replace(batch, scope=replace(batch.scope, functions=functions))
        places, numbers = np.arange(len(batch)), np.full(len(batch), np.nan)
        with np.errstate(all="ignore"):
            for part in evaluated([node]):
                if part.calls("cut", *FACTOR_FUNCTIONS, *LEARNED_FUNCTIONS):
                    places = places[_accepted(part, batch.take(places))]
            numbers[places] = _read(node, batch.take(places))
        return numbers

    def is_factor(self, node: Expr, frame: pd.DataFrame) -> bool:
        """Whether the values are levels or truths."""
        try:
            value = self._batch(node, frame).value(node)
        except SpvmpError:
            return False
        return isinstance(value, Labels) or value.dtype == bool

    def along(self, row: Mapping[str, Any], name: str, numbers: Array) -> pd.DataFrame:
        """The row again and again, with `name` at each of these places on its number line."""
        return pd.DataFrame({**row, name: self.design.variables[name].to_values(numbers)})

    def _batch(self, node: Expr, frame: pd.DataFrame) -> Batch:
        batch = read_batch(frame, self.under([node]), self.design.scope)[0]
        for name, value in batch.columns.items():
            self.design.variables[name].check(value, frame[name])
        return batch


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """As `assign`, which cannot take a column called self."""
    frame = frame.copy()
    for name, values in columns.items():
        frame[name] = values
    return frame


def _tolerant(function: Callable[..., Any]) -> Callable[..., Any]:
    """The caller's function with infinity for NaN, which would have all its other rows refused too."""

    def call(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        is_float = getattr(getattr(result, "dtype", None), "kind", "") == "f"
        return np.where(pd.isna(result), np.inf, result) if is_float else result

    return call


def _accepted(call: Expr, batch: Batch) -> Array:
    """Which rows give one of our functions an argument that it takes."""
    values = _read(call.operands[0], batch)
    breaks = option(call, "breaks", None) if call.calls("cut") else None
    low, high = (min(breaks), max(breaks)) if isinstance(breaks, tuple) else (-np.inf, np.inf)
    return (values >= low) & (values <= high)


def _read(node: Expr, batch: Batch) -> Array:
    try:
        value = batch.evaluate(node)
        numbers = value.codes.astype(float) if isinstance(value, Labels) else batch.as_numbers(value, node)
    except SpvmpError:
        # Find the rows for whose sake the whole batch was refused.
        if len(batch) < 2:
            return np.full(len(batch), np.nan)
        halves = np.array_split(np.arange(len(batch)), 2)
        return np.concatenate([_read(node, batch.take(half)) for half in halves])
    # A polynomial's first column is a line in its argument, and so tells the most.
    numbers = np.broadcast_to(numbers[:, 0] if numbers.ndim > 1 else numbers, len(batch))
    return np.where(np.isfinite(numbers), numbers, np.nan)
