"""What was learned from the training rows, and its replay on any others."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing, rows_where
from spvmp.design.data.frames import Table
from spvmp.design.expressions import trials
from spvmp.design.expressions.batches import Batch, read_batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.expressions.scope import Scope
from spvmp.design.extending import extend_predictor
from spvmp.design.predictors import PredictorBasis
from spvmp.design.records import PredictorDesign, Smooth
from spvmp.design.responses import Response
from spvmp.design.responses.observed import no_rows, read_observed
from spvmp.design.responses.stated import read_stated
from spvmp.design.rows import NewRows, Training
from spvmp.design.terms.groups import without_groups
from spvmp.design.terms.smooths import SmoothBasis
from spvmp.design.variables import Variable
from spvmp.errors import SpvmpError, warn
from spvmp.formula.syntax import THEIRS
from spvmp.linalg.sparse.sparse_rows import SparseRows


@dataclass(frozen=True)
class Design:
    """A model's predictors, the mean first. It holds no training row.

    `variables` describes the columns on the right-hand sides. `notes` belong in the summary, and
    `warnings` were issued as warnings when it was learned. Where `groups` is an argument, it is true
    for all grouping factors, false for none, or the names of those whose effects apply.
    """

    formulas: tuple[str, ...]
    predictors: tuple[PredictorDesign, ...]
    variables: dict[str, Variable]
    response_variables: tuple[str, ...]
    function_names: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    response: Response
    bases: tuple[PredictorBasis, ...]
    scope: Scope

    @property
    def response_name(self) -> str:
        return self.response.node.label

    @property
    def counted(self) -> bool:
        """Whether the response counts successes among trials."""
        return self.response.counted

    @property
    def outcomes(self) -> list[Any]:
        """The levels of a response that has any."""
        return self.response.outcomes.names if self.response.outcomes else []

    @property
    def success(self) -> Any:
        """The level of a two-valued response that counts as success, or None."""
        return self.outcomes[1] if len(self.outcomes) == 2 else None

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The caller's functions that the formulas use."""
        return self.scope.functions

    def bind(self, functions: Mapping[str, Any]) -> "Design":
        """The design with the caller's functions again, found by their exact names and no other way."""
        names = {name: name.removeprefix(THEIRS) for name in self.function_names}
        if missing := [name for name in names.values() if not callable(functions.get(name))]:
            wanted = ", ".join(f"{name!r}: {name}" for name in missing)
            raise SpvmpError(f"The formula uses functions of your own. Pass them as functions={{{wanted}}}.")
        return replace(
            self, scope=replace(self.scope, functions={key: functions[name] for key, name in names.items()})
        )

    def needs(self, groups: bool | Collection[str] = True) -> tuple[str, ...]:
        """The columns that `rows` reads."""
        chosen = self._chosen(groups)
        nodes = (node for basis, each in self._pairs for node in basis.nodes(each.factors, chosen))
        return columns_under(nodes, self.variables)

    def rows(self, data: Any, *, groups: bool | Collection[str] = True, quiet: bool = False) -> NewRows:
        """Rows to predict. Unless `quiet`, warn of any that the training rows do not support."""
        whole, complete = self._read(data, self.needs(groups))
        batch, chosen = self._checked(whole.take(complete)), self._chosen(groups)
        rows = tuple(basis.rows(batch, each.factors, chosen) for basis, each in self._pairs)
        if not quiet:
            self._warning(batch, chosen)
        return NewRows(rows, complete, whole.frame.index)

    def known(self, data: Any) -> dict[str, Array]:
        """What a new response's distribution needs of each row, such as its trials. It is NaN if missing."""
        table, found = Table(data), {}
        for role, node in self.response.stated.items():
            if node.value not in table:
                raise SpvmpError(
                    f"A new response depends on its {role}. Give the data the column {node.value!r}."
                )
            whole, complete = read_batch(table.select([node.value]), [node.value], self.scope)
            found[role] = np.full(len(whole), np.nan)
            found[role][complete] = read_stated(role, node, whole.take(complete))
        return {"trials": self.trials(data)} if self.counted and not found else found

    def trials(self, data: Any) -> Array:
        """Each row's successes plus failures, or NaN where they are missing."""
        table, total = Table(data), trials.total(self.response.nodes)
        names = columns_under((node for nodes in total for node in nodes), self.response_variables)
        if not all(name in table for name in names):
            raise SpvmpError(
                f"A new count depends on its number of trials, which comes from {self.response_name}. "
                f"Give the data the column{'s' * (len(names) > 1)} {listing(names)}."
            )
        whole, complete = read_batch(table.select(names), names, self.scope)
        batch, counts = whole.take(complete), np.full(len(whole), np.nan)
        if set(names) == set(self.response_variables):
            counts[complete] = self.response.reader.mass(self.response, batch)
            return counts
        counts[complete] = trials.evaluate(total, batch)
        if (faulty := (counts < 0) | (np.abs(counts - np.round(counts)) > 1e-6)).any():
            raise SpvmpError(
                f"The trials of {self.response_name} are {listing(counts[faulty], 3)} in "
                f"{rows_where(whole.frame.index, faulty)}. They must be whole numbers, and not negative."
            )
        return np.round(counts)

    def observe(self, data: Any, weights: Any = None) -> Training:
        """Rows with their response, on this basis. Unseen groups stay unseen."""
        batch, n_dropped = self._read_observed(data, weights)
        self._warning(batch, self._chosen(True))
        return self.training(batch, n_dropped)

    def extend(self, data: Any, weights: Any = None) -> tuple["Design", Training]:
        """As `observe`, with a design whose unseen groups follow the old, and curves are centred afresh."""
        batch, n_dropped = self._read_observed(data, weights)
        self._warning(batch, self._chosen(True))
        bases, predictors = zip(*(extend_predictor(*pair, batch) for pair in self._pairs), strict=True)
        variables = {name: each.extended(batch) for name, each in self.variables.items()}
        response = self.response.reader.extended(self.response, batch)
        extended = replace(self, bases=bases, predictors=predictors, variables=variables, response=response)
        return extended, extended.training(batch, n_dropped)

    def training(self, batch: Batch, n_dropped: int) -> Training:
        """The rows and response of a batch that has been read already."""
        rows = tuple(basis.rows(batch, each.factors, self._chosen(True)) for basis, each in self._pairs)
        response, known = self.response.reader.read(self.response, batch)
        known |= self.response.reader.known(self.response, rows[0].matrix)
        return Training(
            rows, response, known | self.response.read_stated(batch), batch.weights, batch.frame, n_dropped
        )

    def contribution(self, smooth: Smooth, data: Any) -> SparseRows:
        """Rows for one smooth's centred curve alone, from its `variables`. A multiplier is taken as 1."""
        basis, predictor, term = self._find(smooth)
        batch = self._read_complete(data, smooth.variables)
        by = np.full(len(batch), self._level_code(smooth) if term.split else 1)
        columns, values = term.rows(by, *term.margin_inputs(batch))
        start = basis.shared.spans[len(basis.shared.blocks) + smooth.term].start
        groups = tuple(without_groups(factor, len(batch)) for factor in predictor.factors)
        return SparseRows(
            np.ascontiguousarray(columns + start, np.int32), np.ascontiguousarray(values), groups
        )

    def multiplier(self, smooth: Smooth, data: pd.DataFrame) -> Array:
        """What multiplies the smooth in each row: its numeric `by`, or whether its level applies."""
        term = self._find(smooth)[2]
        if term.by is None:
            return np.ones(len(data))
        batch = self._read_complete(data, columns_under([term.by], self.variables))
        if term.split:
            return (term.split.codes(batch) == self._level_code(smooth)).astype(float)
        return batch.numbers(term.by)

    @property
    def _pairs(self) -> list[tuple[PredictorBasis, PredictorDesign]]:
        return list(zip(self.bases, self.predictors, strict=True))

    def _chosen(self, groups: bool | Collection[str]) -> Collection[str]:
        if isinstance(groups, Collection):
            return groups
        return {factor.name for each in self.predictors for factor in each.factors if groups}

    def _find(self, smooth: Smooth) -> tuple[PredictorBasis, PredictorDesign, SmoothBasis]:
        basis, predictor = next(pair for pair in self._pairs if smooth in pair[1].smooths)
        return basis, predictor, basis.shared.smooths[smooth.term]

    def _level_code(self, smooth: Smooth) -> int:
        return [each for each in self._find(smooth)[1].smooths if each.term == smooth.term].index(smooth)

    def _read(self, data: Any, names: Sequence[str]) -> tuple[Batch, Array]:
        table = Table(data)
        for name in names:
            if name not in table and name not in self.needs(groups=False):
                raise SpvmpError(f"{table.absence(name)} For the population alone, pass groups=False.")
        return read_batch(table.select(names), names, self.scope)

    def _read_complete(self, data: Any, names: Sequence[str]) -> Batch:
        batch, complete = self._read(data, names)
        if not complete.all():
            raise SpvmpError(f"A smooth cannot be shown where {' or '.join(names)} is missing.")
        return self._checked(batch)

    def _read_observed(self, data: Any, weights: Any) -> tuple[Batch, int]:
        table, names = Table(data), tuple(dict.fromkeys([*self.response_variables, *self.variables]))
        batch, n_dropped = read_observed(table, names, self.response, weights, self.scope)
        if not len(batch):
            raise no_rows(table, names)
        return self._checked(batch), n_dropped

    def _checked(self, batch: Batch) -> Batch:
        for name, value in batch.columns.items():
            if name in self.variables and len(batch):
                self.variables[name].check(value, batch.frame[name])
        return batch

    def _warning(self, batch: Batch, chosen: Collection[str]) -> None:
        found = [
            warning for basis, each in self._pairs for warning in basis.warnings(batch, each.factors, chosen)
        ]
        for warning in dict.fromkeys(found):
            warn(warning)
