"""What a kind of term provides, and the registry of kinds.

A kind is a basis of functions with a prior. The rest is done for it: `by=`, tensor products, centring,
the variances, and everything that is asked of a fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from spvmp.arrays import Array
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Learner
from spvmp.errors import SpvmpError
from spvmp.formula import Expr, Margin
from spvmp.formula.smooths import RESERVED, Spelling
from spvmp.linalg.precision import PrecisionMatrix

Kind = TypeVar("Kind", bound=type["Basis"])


class Penalised(NamedTuple):
    """The functions `functions @ u`, with u ~ N(0, σ² Q⁻) for a variance σ² of their own.

    Q is the `precision`, or else the identity. What it leaves unpenalised must be constant, or in `lines`.
    """

    functions: Array
    precision: PrecisionMatrix | None = None


class Parts(NamedTuple):
    """A basis split by its prior. Each function is a column of coefficients of the basis.

    `constant` is 1 everywhere, and `lines` are any other unpenalised functions. The keys of `penalised`
    follow the term's name in the names of the variances, so a lone one is best left empty.
    """

    constant: Array
    lines: Array
    penalised: dict[str, Penalised]


class Context(NamedTuple):
    """The term that a basis is learned for. `k` is the size that suits it, if none is written."""

    term: str
    n_margins: int
    k: int | None
    scope: Scope
    notes: list[str]
    warnings: list[str]

    def note_size(self, margin: Margin, size: int) -> None:
        """Say so if the data allowed fewer columns than the `k` that was written."""
        if size < (k := margin.options.get("k", 0)):
            self.notes.append(f"{self.term} has k={size}, not {k}, as its variable has few distinct values.")


@dataclass(frozen=True)
class Basis(ABC):
    """`size` functions of the `arguments`. A kind is a frozen dataclass whose fields are what it learns."""

    arguments: tuple[Expr, ...]

    kind: ClassVar[str]
    # Ends the sentence "It is continued ... there", about rows beyond the `extent`.
    onward: ClassVar[str] = "by its own rule"

    @classmethod
    @abstractmethod
    def learn(cls, margin: Margin, context: Context) -> Learner["Basis"]:
        """Yield a function from a batch of rows to their summary, and be sent that of all the rows."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def extent(self) -> Array:
        """(arguments, 2): the range that it was made for or, if it is `periodic`, one cycle."""

    @abstractmethod
    def rows(self, *inputs: Any) -> tuple[Array, Array]:
        """Two of (rows, width): the columns that are not zero in each row, and their values."""

    @abstractmethod
    def parts(self) -> Parts: ...

    @property
    def width(self) -> int:
        """How many columns `rows` gives."""
        return int(self.rows(*self.extent[:, :1])[1].shape[1])

    @property
    def periodic(self) -> bool:
        return False

    def inputs(self, batch: Batch) -> list[Array]:
        """What `rows` takes: an array for each argument."""
        return [batch.numbers(node) for node in self.arguments]

    def position(self, values: Array, argument: int = 0) -> Array:
        """Where values lie, counted in stretches that bend at most once. Grids and derivatives follow it."""
        low, high = self.extent[argument]
        return (values - low) / (high - low) * self.size

    def typical_inputs(self) -> Array:
        """(arguments, points), over which a tensor product makes this margin's parts orthogonal."""
        count = round((16 * self.size) ** (1 / len(self.arguments)))
        axes = (np.linspace(low, high, count) for low, high in self.extent)
        return np.array([each.ravel() for each in np.meshgrid(*axes)])

    def state(self) -> dict[str, Any]:
        """What was learned, as arrays, numbers and text. A saved fit holds these under the `kind`."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "arguments"}

    @classmethod
    def from_state(cls, arguments: tuple[Expr, ...], state: Mapping[str, Any]) -> "Basis":
        return cls(arguments, **state)


KINDS: dict[str, type[Basis]] = {}
SPELLINGS: dict[str, Spelling] = {}


def register(
    name: str, *, options: tuple[str, ...] = (), dimensions: tuple[int, ...] = (1,), function: bool = False
) -> Callable[[Kind], Kind]:
    """Decorate a kind, so that formulas can write `s(x, bs="name")` and, if `function`, `name(x)`.

    It takes the named `options`, and any number of arguments that is among its `dimensions`.
    """

    def add(kind: Kind) -> Kind:
        # A class that is defined again, as in a notebook, takes its own place.
        held = KINDS.get(name, kind)
        if name in RESERVED or (held.__module__, held.__qualname__) != (kind.__module__, kind.__qualname__):
            raise SpvmpError(f"The name {name!r} is taken. Register {kind.__name__} under another.")
        kind.kind = name
        KINDS[name], SPELLINGS[name] = kind, Spelling(options, dimensions, function)
        return kind

    return add


def restore(kind: str, arguments: tuple[Expr, ...], state: Mapping[str, Any]) -> Basis:
    """The basis that had this `kind` and `state`."""
    if kind not in KINDS:
        raise SpvmpError(f"This fit has a term of the kind {kind!r}. Import the module that registers it.")
    return KINDS[kind].from_state(arguments, state)
