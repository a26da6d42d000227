"""The rows of a Dask frame, in the forms that the design, the compiler and the fragments ask for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spvmp.cluster.partitions import Partitions
from spvmp.cluster.serialization import lightened, pack
from spvmp.compiler.data_summary import DataSummary, checksum
from spvmp.compiler.model import observations
from spvmp.compiler.scaling import Scaling
from spvmp.design import Design
from spvmp.design.data.frames import Table, tidy
from spvmp.design.expressions.batches import Batch, Scope, under
from spvmp.design.learning import Request, learn_from, prepare
from spvmp.design.passes import Question, merge
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.formula import Expr
from spvmp.formula.tokens import Misplaced
from spvmp.fragments.likelihoods.observations import Observations, Sums, Totals
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.sparse_rows import sample_places
from spvmp.posterior.fitted import FittedModel, check_response
from spvmp.results.diagnostics import fit_checks

# A worker expands no more rows than this at once, however large a partition is.
_PIECE_ROWS = 250_000
# Up to this many numbers, the workers hold the rows between passes. More are read afresh for each.
_MOST_KEPT = 20_000_000
_SAMPLE_ROWS = 100_000
# The sums of more groups than this outgrow the processor's cache.
_CACHED_GROUPS = 10_000


class FrameRows:
    """Learns the `design` and the `data_summary`, once all that needs no rows has been checked."""

    def __init__(
        self,
        formulas: Sequence[str],
        frame: Any,
        family: Family,
        weights: Any,
        functions: Any,
        stated: Mapping[str, str],
    ) -> None:
        request = _request(formulas, frame, family, weights, functions, stated)
        needed = {tidy(name) for name in (*request.columns, *filter(None, [weights]))}
        pieces = Partitions.of(frame[[name for name in frame.columns if tidy(name) in needed]]).then(_pieces)
        counts: Sequence[int] = pieces.total(partial(_count, request, weights)) or (0, 0)
        n_rows, self.n_dropped = counts
        if not n_rows:
            raise SpvmpError(
                f"The data has no rows to fit ({self.n_dropped:,} were dropped for missing values)."
            )
        self._batches = pieces.then(partial(_batch, request, weights))
        if n_rows * (20 + len(needed)) <= _MOST_KEPT:
            self._batches = self._batches.kept()
        self.design = learn_from(
            request, lambda question: self._batches.total(partial(_ask, question), merge)
        )
        self.family = self.design.response.applied_to(family)
        self._batches = self._batches.then(partial(_in_scope, self.design.scope))
        trainings = self._batches.then(partial(_training, self.design))
        self.data_summary: DataSummary = trainings.total(partial(_data_summary, self.design, family))

    def observe(self, layout: Layout, scales: Sequence[Scaling]) -> "DistributedRows":
        parts, levels = self._batches, layout.levels
        if levels and levels[0].border.n_groups > _CACHED_GROUPS:
            parts = parts.then(
                partial(
                    _by_group,
                    [each for basis in self.design.bases for each in basis.groups][levels[0].factor].grouping[
                        0
                    ],
                )
            )
        parts = parts.then(partial(_training, self.design))
        parts = parts.then(partial(_observations, self.design, self.family, layout, scales))
        if self.data_summary.n_rows * (20 + layout.n_basis * len(scales)) <= _MOST_KEPT:
            parts = parts.kept()
        return DistributedRows(parts, self.data_summary)

    def findings(self, model: FittedModel) -> fit_checks.Findings:
        """The checks of a finished fit, made by a worker on a sample of the rows."""
        share = _SAMPLE_ROWS / self.data_summary.n_rows
        return self._batches.conclude(partial(_sample, share), partial(_findings, lightened(model)))


class DistributedRows:
    """A source of rows for the likelihood fragments, with each total one pass over the partitions."""

    def __init__(self, parts: Partitions, data_summary: DataSummary) -> None:
        self._parts, self._data_summary = parts, data_summary

    def __len__(self) -> int:
        return self._data_summary.n_rows

    def total(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        def of_part(part: Observations) -> Totals:
            return Totals((function(part, *arguments), checksum(part.response, part.weights)))

        found = self._parts.total(of_part)
        if found is None or not self._data_summary.recognises(found[1]):
            raise _changed()
        return found[0]


def _request(
    formulas: Sequence[str],
    frame: Any,
    family: Family,
    weights: Any,
    functions: Any,
    stated: Mapping[str, str],
) -> Request:
    if family.needs_all_rows:
        raise SpvmpError(
            f"The {family.name} family needs all its rows in one place, so it cannot be fitted on Dask. "
            f"{family.why_all_rows}Bring them, or a sample of them, into memory with compute()."
        )
    if not (weights is None or isinstance(weights, str)):
        raise SpvmpError("With a Dask frame, weights must name a column. Add one with frame.assign(w=...).")
    header = Table(frame._meta)
    request = prepare(formulas, header, family, functions, weights, stated)
    header.select([*request.columns, *filter(None, [weights])])
    for name, function in request.functions.items():
        try:
            pack(function)
        except Exception as error:  # pickling runs the objects' own code, which may raise anything
            raise SpvmpError(f"The function {name} cannot be sent to Dask's workers: {error}.") from None
    return request


def _changed() -> SpvmpError:
    return SpvmpError(
        "The Dask frame gave different rows when it was read again. If its files are being written, or "
        "it draws random numbers, fix its rows first with persist()."
    )


def _pieces(partition: pd.DataFrame) -> Iterator[Table]:
    if len(partition):
        yield from (Table(partition.iloc[span]) for span in spans(len(partition), _PIECE_ROWS))


def _count(request: Request, weights: str | None, table: Table) -> Totals:
    batch, n_dropped = request.read(table, weights)
    return Totals((len(batch), n_dropped))


def _batch(request: Request, weights: str | None, table: Table) -> list[Batch]:
    batch, _ = request.read(table, weights)
    return [batch] if len(batch) else []


def _ask(question: Question, batch: Batch) -> Any:
    try:
        return question(batch)
    except Misplaced as fault:
        raise SpvmpError(str(fault)) from None


def _in_scope(scope: Scope, batch: Batch) -> list[Batch]:
    return [under(batch, scope)]


def _by_group(grouping: Expr, batch: Batch) -> list[Batch]:
    """The rows roughly in order of group. Sorting by one byte is quick, and enough for the cache."""
    labels = batch.labels(grouping)
    return [
        batch.take(np.argsort((labels.codes * 256 // len(labels.levels)).astype(np.uint8), kind="stable"))
    ]


def _training(design: Design, batch: Batch) -> list[Training]:
    training = design.training(batch, 0)
    if any(part.codes.min() < 0 for rows in training.rows for part in rows.matrix.groups):
        raise _changed()
    return [training]


def _observations(
    design: Design, family: Family, layout: Layout, scales: Sequence[Scaling], training: Training
) -> list[Observations]:
    return [observations(design, family, training, layout, scales)]


def _data_summary(design: Design, family: Family, training: Training) -> DataSummary:
    check_response(family, design, training)
    return DataSummary.of(training, design, family)


def _sample(share: float, batch: Batch) -> list[pd.DataFrame]:
    return [batch.frame.iloc[sample_places(len(batch), int(np.ceil(share * len(batch))))]]


def _findings(model: FittedModel, samples: list[pd.DataFrame]) -> fit_checks.Findings:
    return fit_checks.find(model, model.observed(pd.concat(samples), model.weights_column))
