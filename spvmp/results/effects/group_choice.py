"""What `groups=` means: whose effects apply, or else an average over the population of groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import brief, check_choice
from spvmp.arrays import Array
from spvmp.design import Design
from spvmp.design.data.frames import Table
from spvmp.design.rows import NewRows, PredictorRows
from spvmp.distributions.quadrature import gauss_hermite, quasi_normals
from spvmp.errors import SpvmpError
from spvmp.posterior.draws import ModelDraws, RowsByPlace
from spvmp.posterior.scales import PredictionScale
from spvmp.results.effects.expressions import Expressions, with_columns

# Up to each sd of the groups' effects, so many Gauss-Hermite nodes are good to about 1e-4.
_HERMITE = ((0.5, 4), (1.0, 7), (1.5, 12))
# Beyond, even nodes are this far apart on the link scale, and reach this many sds.
_SPACING, _REACH = 1.2, 4.5
_WIDEST_SD = 20.0
_MOST_NODES = 256


@dataclass(frozen=True)
class GroupChoice:
    """The grouping factors in play. If `averaged`, rows keep those factors' columns but have no group."""

    design: Design = field(compare=False)
    names: tuple[str, ...]
    averaged: bool = False

    @classmethod
    def of(cls, design: Design, groups: Any) -> "GroupChoice":
        known = tuple(dict.fromkeys(factor.name for each in design.predictors for factor in each.factors))
        if isinstance(groups, bool | np.bool_):
            return cls(design, known if groups else ())
        if isinstance(groups, str) and groups == "average":
            return cls(design, known, bool(known))
        if isinstance(groups, list | tuple | set):
            return cls(design, tuple(check_choice("A name in groups", name, known) for name in groups))
        raise SpvmpError(
            f'groups must be True or False, "average", or a list of grouping factors, not {brief(groups)}.'
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that do more than name groups."""
        return Expressions.of_model(self.design, self.names).columns

    @property
    def needs(self) -> tuple[str, ...]:
        """The columns that a frame must have."""
        needed, covariates = self.design.needs(self.names), self.covariates
        naming = {name for each in self.design.predictors for f in each.factors for name in f.columns}
        return tuple(name for name in needed if not self.averaged or name in covariates or name not in naming)

    def rows(self, data: Any, quiet: bool = False) -> NewRows:
        if not self.averaged:
            return self.design.rows(data, groups=self.names, quiet=quiet)
        needs = self.needs
        new = self.design.rows(self.completed(Table(data).select(needs)), groups=self.names, quiet=quiet)
        return replace(new, rows=tuple(with_codes(each, -1) for each in new.rows))

    def completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with a typical value for any column that it lacks."""
        absent = [name for name in self.design.needs(self.names) if name not in frame]
        return with_columns(frame, {name: self.design.variables[name].typical for name in absent})


def with_codes(rows: PredictorRows, code: int | Array) -> PredictorRows:
    """The rows with this code in every factor."""
    groups = tuple(replace(part, codes=np.full_like(part.codes, code)) for part in rows.matrix.groups)
    return replace(rows, matrix=replace(rows.matrix, groups=groups))


@dataclass(frozen=True)
class GivenPredictors(ModelDraws):
    """Draws whose linear predictors have these (rows, draws) values."""

    values: Mapping[int, Array]

    @classmethod
    def of(cls, draws: ModelDraws, values: Mapping[int, Array]) -> "GivenPredictors":
        return cls(**{each.name: getattr(draws, each.name) for each in fields(ModelDraws)}, values=values)

    def predictor(self, place: int, rows: PredictorRows) -> Array:
        return self.values[place]


@dataclass(frozen=True)
class GroupIntegral:
    """A scale, averaged by quadrature over the groups' effects in the predictors at `places`.

    A row's effects add one normal to each predictor, however many factors and slopes there are. `nodes` is
    (places, nodes). With no places, this is the scale itself.
    """

    scale: PredictionScale
    places: tuple[int, ...]
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, scale: PredictionScale, choice: GroupChoice, rows: RowsByPlace) -> "GroupIntegral":
        """With a rule that is fine enough for these rows."""
        places = tuple(place for place, each in rows.items() if choice.averaged and each.matrix.groups)
        rough = cls(scale, places, np.zeros((len(places), 1)), np.ones(1))
        if not places:
            return rough
        rules = [_rule(*rough._widths(place, rows[place])) for place in places]
        counts = [len(nodes) for nodes, _ in rules]
        if len(places) > 1 and np.prod(counts) > _MOST_NODES:
            nodes = quasi_normals(_MOST_NODES, len(places), 0).T
            return replace(rough, nodes=nodes, weights=np.full(_MOST_NODES, 1 / _MOST_NODES))
        picks = np.indices(counts).reshape(len(counts), -1)
        chosen = np.array([[each[pick] for each in rule] for rule, pick in zip(rules, picks, strict=True)])
        return replace(rough, nodes=chosen[:, 0], weights=chosen[:, 1].prod(axis=0))

    def at(self, draws: ModelDraws, rows: RowsByPlace, etas: Mapping[int, Array] | None = None) -> Array:
        """As the scale's own `at`. The linear predictors are `etas`, or else those of the draws."""
        etas = etas or {place: draws.predictor(place, each) for place, each in rows.items()}
        if not self.places:
            return self.scale.at(GivenPredictors.of(draws, etas), rows)
        sds = [np.sqrt(self._variances(place, rows[place], draws.picks)) for place in self.places]
        total: Any = 0.0
        for node, weight in zip(self.nodes.T, self.weights, strict=True):
            moved = {k: etas[k] + z * sd for k, z, sd in zip(self.places, node, sds, strict=True)}
            total += weight * self.scale.at(GivenPredictors.of(draws, {**etas, **moved}), rows)
        return total

    @cached_property
    def _between(self) -> dict[int, list[Array]]:
        model = self.scale.model
        return {
            place: [
                model.between_groups(place, k) for k in range(len(model.design.predictors[place].factors))
            ]
            for place in self.places
        }

    def _variances(self, place: int, rows: PredictorRows, picks: Array) -> Array:
        """(rows, draws)."""
        total: Any = 0.0
        for part, covariances in zip(rows.matrix.groups, self._between[place], strict=True):
            a, b = np.nonzero(covariances[0])
            total += (part.values[:, a] * part.values[:, b]) @ covariances[picks][:, a, b].T
        return np.maximum(total, 0)

    def _widths(self, place: int, rows: PredictorRows) -> tuple[float, bool]:
        """A high value of the sd that the groups add, and whether the inverse link is unbounded."""
        pairs = zip(rows.matrix.groups, self._between[place], strict=True)
        variance = sum(
            (part.values**2).max(axis=0, initial=0) @ np.quantile(np.einsum("sii->si", each), 0.95, axis=0)
            for part, each in pairs
        )
        model = self.scale.model
        link = model.family.parameter(model.predicted[place - 1]).link if place else model.family.link
        bounded = link.inverse(np.array(40.0)) <= 1 or model.family.categories
        return min(round(float(np.sqrt(variance)), 1), _WIDEST_SD), not bounded


@cache
def _rule(sd: float, unbounded: bool) -> tuple[Array, Array]:
    for widest, count in _HERMITE:
        if sd <= widest:
            return gauss_hermite(count)
    # The exponential of a normal has most of its mean a whole variance above the centre.
    nodes = np.arange(-_REACH, _REACH + sd * unbounded + _SPACING / sd, _SPACING / sd)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
