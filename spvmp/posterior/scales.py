"""The scales on which a fit predicts: the response's mean, the first predictor, or a parameter's own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from spvmp.arguments import check_choice, tails
from spvmp.arrays import Array
from spvmp.design.rows import PredictorRows
from spvmp.distributions.quadrature import gauss_hermite, quasi_normals
from spvmp.families import Family
from spvmp.families.links import IDENTITY
from spvmp.linalg.kernels.threads import blas, spans
from spvmp.posterior.draws import ModelDraws, RowsByPlace, model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, take_rows
from spvmp.posterior.linear_predictor import LinearPredictor, chunks, has_unseen_group
from spvmp.posterior.marginals import BLOCK, draw_summaries
from spvmp.posterior.predictive import Predictive

Inverse = Callable[[Array], Array]

# A mean that several unknowns make up is summarised at so many fixed points in each row's posterior.
_POINTS, _CUTS = 1024, 15
# Far fewer nodes serve for a few predictors, where skewness and kurtosis are small for an interval so wide.
_NODES, _MOST_AXES, _NEARLY_NORMAL = 5, 3, 2.0


@dataclass(frozen=True)
class PredictionScale:
    """`inverse` of the predictor at `place`, or that itself; or, if `composite`, the family's mean.

    For a response of categories that is their probabilities, or the one `category`'s. An `origin` is a row
    of the basis that is taken from every row.
    """

    model: FittedModel
    place: int
    inverse: Inverse | None = None
    composite: bool = False
    category: int | None = None
    origin: Array | None = None

    @classmethod
    def named(cls, model: FittedModel, name: str) -> "PredictionScale":
        family, first = model.family, model.design.predictors[MEAN]
        if further := further_scale(family, model, name):
            return further
        own = [first.name] * (first.name != "mean") + [
            each for each in model.predicted if not family.parameter(each).internal
        ]
        if check_choice("scale", name, ["response", "link", *own]) in ("link", first.name):
            if not family.absorbs_intercept:
                return cls(model, MEAN)
            return cls(
                model, MEAN, origin=np.linalg.lstsq(first.transform.T, first.fixed_map[0], rcond=None)[0]
            )
        if name == "response":
            link = model.family.link
            return cls(model, MEAN, None if link is IDENTITY else link.inverse, model.family.composite_mean)
        link = family.parameter(name).link
        return cls(model, 1 + model.predicted.index(name), None if link is IDENTITY else link.inverse)

    @cached_property
    def predictor(self) -> LinearPredictor:
        return LinearPredictor(self.model, self.place)

    @property
    def is_linear(self) -> bool:
        return self.inverse is None and not self.composite

    @property
    def labels(self) -> list[Any] | None:
        """The categories, if the scale has a value for each."""
        several = self.composite and self.model.family.categories and self.category is None
        return self.model.design.outcomes if several else None

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.labels),) if self.labels else ()

    def split(self) -> list["PredictionScale"]:
        """Scales of one value a row: itself, or one for each of its `labels`."""
        return [replace(self, category=k) for k in range(len(self.labels))] if self.labels else [self]

    def needed(self, rows: Sequence[PredictorRows]) -> RowsByPlace:
        """Of every predictor's rows, those that this scale involves."""
        if self.origin is not None:
            return {self.place: replace(rows[self.place], matrix=rows[self.place].matrix.less(self.origin))}
        return dict(enumerate(rows)) if self.composite else {self.place: rows[self.place]}

    def at(self, draws: ModelDraws, rows: RowsByPlace) -> Array:
        """(rows, draws), or with `labels` (rows, categories, draws)."""
        eta = draws.predictor(self.place, rows[self.place])
        with np.errstate(over="ignore"):
            if self.composite:
                return np.moveaxis(self._mean(eta, draws.given(rows)), -2, 0)
            return eta if self.inverse is None else self.inverse(eta)

    @blas.serial()
    def draw(self, rows: RowsByPlace, count: int, rng: np.random.Generator) -> Array:
        """As `at` gives them, joint across the rows."""
        found = np.empty((count, *self._shape, len(rows[self.place].matrix)))
        for draws in model_draws(self.model, count, rng, rows):
            found[draws.places] = self.at(draws, rows).T
        return found.T

    def summaries(self, rows: RowsByPlace, level: float) -> Array:
        """(rows, 4) or (rows, categories, 4), each row's from its own posterior and with nothing random."""
        found = np.empty((len(rows[self.place].matrix), *self._shape, 4))
        for some in chunks(len(found)):
            chunk = {place: take_rows(each, some) for place, each in rows.items()}
            if self.composite:
                found[some] = self._composite(list(chunk.values()), level)
            else:
                found[some] = self.predictor.marginal(chunk[self.place]).summaries(level, self.inverse)
        return found

    def _mean(self, eta: Array, given: Mapping[str, Array]) -> Array:
        if not self.model.family.categories:
            return self.model.family.mean(eta, given)
        probabilities = self.model.family.probabilities(eta, given)
        return probabilities if self.category is None else probabilities[self.category]

    def _composite(self, rows: Sequence[PredictorRows], level: float) -> Array:
        model, unseen = self.model, [place for place, each in enumerate(rows) if has_unseen_group(each).any()]
        sds = [sds for place in unseen for sds in LinearPredictor(model, place).between_sds]
        cases = model.posterior.scenarios([*model.family_draws.values(), *sds], _CUTS, pooled=True)
        predictive = Predictive.of(model, cases, rows, {})
        found = np.full((len(predictive.eta), *self._shape, 4), np.nan)
        if len(rows) <= _MOST_AXES and (size := _NODES ** len(rows) * len(cases.weights)) < _POINTS / 2:
            for span in spans(len(found), BLOCK // size):
                found[span] = self._by_cumulants(predictive.take(span), level)
        if len(skewed := np.flatnonzero(np.isnan(found.reshape(len(found), -1)).any(axis=1))):
            found[skewed] = self._by_points(predictive.take(skewed), level)
        return found

    def _by_cumulants(self, predictive: Predictive, level: float) -> Array:
        """Quadrature, and the Cornish-Fisher expansion for the ends. NaN where it is far from normal."""
        rule = gauss_hermite(_NODES)

        def average(values: Array) -> Array:
            return np.einsum(
                "q,j,m,...qjmi->i...",
                rule[1],
                predictive.further_rule[1],
                predictive.eta.weights,
                values,
                optimize=True,
            )

        with np.errstate(all="ignore"):
            values = self._mean(*predictive.at_nodes(rule))
            mean = average(values)
            values = values - mean.T[..., None, None, None, :]
            squares = values * values
            sd = np.sqrt(average(squares))
            skew, excess = average(squares * values) / sd**3, average(squares * squares) / sd**4 - 3
            z = ndtri(tails(level))
            ends = [
                mean
                + sd
                * (
                    x
                    + skew * (x * x - 1) / 6
                    + excess * (x**3 - 3 * x) / 24
                    - skew**2 * (2 * x**3 - 5 * x) / 36
                )
                for x in z
            ]
        is_near = np.maximum(np.abs(skew), np.abs(excess)) * max(z[1], 1) < _NEARLY_NORMAL
        return np.where(is_near[..., None], np.stack([mean, sd, *ends], axis=-1), np.nan)

    def _by_points(self, predictive: Predictive, level: float) -> Array:
        normals = quasi_normals(_POINTS, len(predictive.further) + 2, 0).T
        scenario = np.cumsum(predictive.eta.weights)[:-1].searchsorted(ndtr(normals[0]))
        found = []
        for block in map(predictive.take, spans(len(predictive.eta), BLOCK // _POINTS)):
            values = np.empty((len(block.eta), *self._shape, _POINTS))
            for m in np.unique(scenario):
                own, z = block.scenario(m), normals[1:, scenario == m]
                scores, means, variances = own.conditional(z[1:])
                eta = means + z[0, :, None, None] * np.sqrt(variances)
                values[..., scenario == m] = np.moveaxis(self._mean(eta, own.given(scores))[..., 0, :], -1, 0)
            found.append(draw_summaries(values.reshape(-1, _POINTS), level))
        return np.vstack(found).reshape(-1, *self._shape, 4)


@singledispatch
def further_scale(family: Family, model: FittedModel, name: str) -> PredictionScale | None:
    """A scale that a kind of family has registered, or defines in a way of its own."""
    return None
