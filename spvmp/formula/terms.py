"""The terms that a formula is made of."""

from dataclasses import dataclass, field
from typing import Any

from spvmp.formula.syntax import Expr

# The expressions multiplied in one term. The intercept is the empty product.
Product = tuple[Expr, ...]


@dataclass(frozen=True)
class Margin:
    """A basis of some registered `kind`, with the values of those of its `options` that were written."""

    arguments: tuple[Expr, ...]
    kind: str
    options: dict[str, Any] = field(hash=False)


@dataclass(frozen=True)
class SmoothTerm:
    """The tensor product of its margins; `s(...)` has only one. `ti` leaves out the margins' own curves."""

    node: Expr
    name: str
    margins: tuple[Margin, ...]
    by: Expr | None
    interaction_only: bool

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return tuple(argument for margin in self.margins for argument in margin.arguments)


@dataclass(frozen=True)
class GroupTerm:
    """`(effects + curves | grouping)`, where the groups are the combinations of `grouping`."""

    node: Expr
    effects: tuple[Product, ...]
    curves: tuple[SmoothTerm, ...]
    grouping: Product
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """One parsed formula. `notes` say where a term was read as our nearest one."""

    text: str
    response: Expr
    fixed: tuple[Product, ...]
    smooths: tuple[SmoothTerm, ...]
    groups: tuple[GroupTerm, ...]
    offsets: tuple[Expr, ...]
    notes: tuple[str, ...]

    @property
    def groupings(self) -> list[Expr]:
        return [node for term in self.groups for node in term.grouping]

    @property
    def predictors(self) -> list[Expr]:
        """Every expression on the right-hand side but the groupings."""
        products = [*self.fixed, *(product for term in self.groups for product in term.effects)]
        smooths = [*self.smooths, *(curve for term in self.groups for curve in term.curves)]
        return [
            *(node for product in products for node in product),
            *(node for smooth in smooths for node in smooth.arguments),
            *(smooth.by for smooth in smooths if smooth.by),
            *self.offsets,
        ]
