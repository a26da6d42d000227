"""The response, and the readers of its shapes: a number, an outcome, or a call such as `cbind`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.data.summaries import Moments
from spvmp.design.data.text import disguise
from spvmp.design.data.values import Labels, kind_of
from spvmp.design.expressions.batches import Batch, read_batch
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner, known
from spvmp.design.predictors import PredictorBasis
from spvmp.design.records import PredictorDesign
from spvmp.design.responses.outcomes import constant_response, learn_outcomes
from spvmp.design.responses.stated import ROLES, read_stated
from spvmp.design.terms.coding import Coding
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.formula import Expr
from spvmp.formula.syntax import column
from spvmp.linalg.sparse.sparse_rows import SparseRows

# The reader of a proportion whose trials are stated. No formula can call it.
PROPORTION = "a proportion"


@dataclass(frozen=True)
class Response:
    """The formula's left side. `outcomes` are its levels, if it has any, and `state` is all else learned.

    Under each of the `ROLES` that was stated, `state` has the name of its column.
    """

    node: Expr
    outcomes: Coding | None = None
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def reader(self) -> "Reader":
        if "trials" in self.state:
            return READERS[PROPORTION]
        return reader_of(self.node)

    def applied_to(self, family: Family) -> Family:
        """The family, told what was learned of the response."""
        return self.reader.informed(self, family)

    @property
    def counted(self) -> bool:
        return self.node.calls("cbind") or "trials" in self.state

    @property
    def stated(self) -> dict[str, Expr]:
        return {role: column(self.state[role], self.node) for role in ROLES if role in self.state}

    @property
    def noise_scale(self) -> float:
        """How many times a typical row's standard deviation sigma is, given the rows' precisions."""
        return float(self.state.get("typical_precision", 1.0)) ** 0.5

    def learn(self, family: Family) -> Learner["Response"]:
        learned = yield from self.reader.learn(self, family)
        if "precision" not in self.state:
            return learned
        logs = yield lambda batch: Moments.of(np.log(self.read_stated(batch)["precision"]), batch.weights)
        return replace(learned, state={**learned.state, "typical_precision": float(np.exp(logs.mean))})

    def read_stated(self, batch: Batch) -> dict[str, Array]:
        return {role: read_stated(role, node, batch) for role, node in self.stated.items()}

    @property
    def nodes(self) -> list[Expr]:
        return [*self.reader.nodes(self.node), *self.stated.values()]


class Reader:
    """Reads a plain response. A subclass reads a left side that calls its `function`."""

    function: ClassVar[str] = ""

    def nodes(self, node: Expr) -> list[Expr]:
        """The expressions that are evaluated on the rows."""
        return [node]

    def family(self, node: Expr, family: Family, predicted: Sequence[str]) -> Family:
        """The family for this shape of response. The `predicted` parameters were given formulas."""
        if family.bounds:
            raise SpvmpError(f"The {family.name} family needs a response such as Surv({node.text}, status).")
        return family

    def batch(
        self, node: Expr, frame: pd.DataFrame, names: Sequence[str], scope: Scope
    ) -> tuple[Batch, Array]:
        """All of a frame's rows, and which of them have every value that they need."""
        return read_batch(frame, names, scope)

    def check(self, node: Expr, family: Family) -> None:
        """Refuse a malformed call, or a family that cannot take it, before any row is read."""

    def learn(self, response: Response, family: Family) -> Learner[Response]:
        if family.binary or family.categories:
            return Response(response.node, *(yield from learn_outcomes(response.node, family)))
        moments = yield lambda batch: Moments.of(self.read(response, batch)[0], None)
        if moments.low == moments.high:
            raise constant_response(response.node, f"{moments.low:g}")
        return response

    def completed(
        self, response: Response, family: Family, basis: PredictorBasis, predictor: PredictorDesign
    ) -> Learner[tuple[Response, PredictorBasis, PredictorDesign]]:
        """Once the first predictor is learned too. It may gain last columns, which are the family's own."""
        return known((response, basis, predictor))

    def extended(self, response: Response, batch: Batch) -> Response:
        """After an update with these rows."""
        return response

    def informed(self, response: Response, family: Family) -> Family:
        if response.outcomes and "counts" in response.state:
            return family.with_outcomes(response.outcomes.names, response.state["counts"])
        return family

    def facts(self, response: Response) -> list[tuple[str, str]]:
        """Lines for the summary, each with its label."""
        return []

    def known(self, response: Response, rows: SparseRows) -> dict[str, Array]:
        """What the family is given of the first predictor's rows."""
        return {}

    def read(self, response: Response, batch: Batch) -> tuple[Array, dict[str, Array]]:
        """Each row's y, and whatever else the family is given of it."""
        if response.outcomes:
            return response.outcomes.codes(batch).astype(float), {}
        return np.array(numbers_of(response.node, batch)), {}

    def mass(self, response: Response, batch: Batch) -> Array | None:
        """How many observations each row holds, if not one. It is asked before anything is learned."""
        return None


READERS: dict[str, Reader] = {}


def reader_of(node: Expr) -> Reader:
    return READERS.get(node.value, Reader()) if node.kind == "call" else Reader()


def register(reader: type[Reader]) -> type[Reader]:
    READERS[reader.function] = reader()
    return reader


def numbers_of(node: Expr, batch: Batch) -> Array:
    value = batch.value(node)
    if isinstance(value, Labels) and len(value):
        raise SpvmpError(_not_numeric(node, value))
    if not isinstance(value, Labels) and kind_of(value) == "date":
        raise SpvmpError(f"The response {node.text} holds dates. Model the time since some start instead.")
    return batch.numbers(node)


def _not_numeric(node: Expr, labels: Labels) -> str:
    levels = labels.levels
    if levels.dtype == object and (found := disguise(levels, handful=2)):
        return f"The response {node.text} holds {found}."
    advice = (
        'For two outcomes use family="logistic".'
        if len(levels) == 2
        else 'Use family="ordinal" or "categorical".'
    )
    return f"The response {node.text} is a factor, with the levels {listing(levels)}. {advice}"
