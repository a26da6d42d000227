"""What the design layer hands to the layers above it."""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from spvmp.arrays import Array
from spvmp.design.data.values import local
from spvmp.linalg.precision import PrecisionMatrix


@dataclass(frozen=True)
class Penalty:
    """Coefficients that are N(0, sd² Q⁻¹), where sd = 1 gives a curve of mean square 1.

    Q is the `structure`, which has full rank, or else the identity.
    """

    name: str
    columns: slice
    structure: PrecisionMatrix | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Smooth:
    """One curve or surface.

    `variables` are the data's columns under its arguments. `by` is the column that splits or
    multiplies it, and `level` is that column's value for this curve (None if it multiplies).
    It has `n_linear` unpenalised coefficients, and comes from the predictor's `term`-th smooth term.
    """

    name: str
    variables: tuple[str, ...]
    by: str | None
    level: bool | int | float | str | None
    n_linear: int
    penalties: tuple[Penalty, ...]
    term: int


@dataclass(frozen=True)
class EffectBlock:
    """Effects of one group that share a covariance matrix or, if `spline`, one variance.

    The user's effects are `to_user` times the internal ones, whose columns are whitened.
    `scales` is the standard deviation of each of the user's columns, and 1 for the intercept.
    """

    names: tuple[str, ...]
    columns: slice
    to_user: Array
    scales: Array
    spline: bool


@dataclass(frozen=True)
class GroupingFactor:
    """A grouping factor, with all of its bar terms.

    `columns` are the data's columns that name the groups, and `variables` those under its slopes and
    curves. `keys` has one array for each part of `a:b`: group g is `keys[0][g], keys[1][g], ...`.
    Keys that are dates are held in UTC, and shown in their part's time zone, from `zones`.
    """

    name: str
    columns: tuple[str, ...]
    variables: tuple[str, ...]
    keys: tuple[Array, ...]
    blocks: tuple[EffectBlock, ...]
    zones: tuple[str | None, ...] = ()

    @property
    def n_groups(self) -> int:
        return len(self.keys[0])

    @property
    def width(self) -> int:
        """The number of effects of one group."""
        return self.blocks[-1].columns.stop

    @property
    def labels(self) -> list[Any]:
        """Each group's label in the order of the codes: a value, or a tuple of them for `a:b`."""
        parts = [local(key, zone).tolist() for key, zone in zip_longest(self.keys, self.zones)]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


@dataclass(frozen=True)
class PredictorDesign:
    """The p shared coefficients theta of one linear predictor ("mean" or "sigma"), and its factors.

    The coefficients of the rows' shared basis are `transform @ theta`. The first `n_fixed` of theta
    are unpenalised, and their columns are orthonormal under the weighted mean over the training rows.
    The rest belong to the smooths' penalties.

    `fixed_map @ theta` are the coefficients `fixed_names` in the data's units, and
    `standardised @ theta[:n_fixed]` those of the unpenalised columns once centred and scaled.
    `constant` is the theta that gives 1 on every row, if there is one.
    `fixed_variables` are the data's columns under the fixed effects.
    """

    name: str
    transform: Array
    n_fixed: int
    fixed_names: tuple[str, ...]
    fixed_map: Array
    standardised: Array
    constant: Array | None
    fixed_variables: tuple[str, ...]
    smooths: tuple[Smooth, ...]
    factors: tuple[GroupingFactor, ...]
