"""Residuals of several kinds, all at the posterior mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spvmp.arguments import generator
from spvmp.arrays import Array
from spvmp.design.rows import Training
from spvmp.families import Family
from spvmp.posterior.fitted import MEAN, FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.posterior.scales import PredictionScale

# A cdf cannot be told from 1 beyond this, so residuals stop at about 8 either side.
_LEAST_TAIL = 1e-15
_STEP = 1e-5


@dataclass(frozen=True)
class PointFit:
    """Responses, with the posterior mean of their linear predictor and typical parameters."""

    family: Family
    y: Array
    eta: Array
    given: dict[str, Any]
    predicted: list[str]

    @property
    def fitted(self) -> Array:
        return self.family.mean(self.eta, self.given)

    @property
    def observed(self) -> Array:
        """The response on the scale of the inverse link: a proportion, for binomial counts."""
        return self.y / np.maximum(self.given.get("trials", 1), 1)

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Dunn and Smyth's: the normal score of the cdf, at a random height on any step."""
        below, height = self.family.cdf_range(self.y, self.eta, self.given)
        height = height - rng.random(height.shape) * (height - below)
        return ndtri(np.clip(height, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def pearson_residuals(self) -> Array:
        mean, variance = self.family.moments(self.eta, self.given)
        return (self.y - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))

    def scores(self, place: int) -> Array:
        """The slope of each row's log density in a linear predictor. It has mean zero in any family."""
        slopes = self.family.terms(self.y, self.eta, self.given)[1:]
        return slopes[0 if place == MEAN else 1 + self.family.parameters.index(self.predicted[place - 1])]

    def working_residuals(self, place: int) -> Array:
        """How far each row would move a linear predictor, to first order."""
        if place != MEAN or self.family.bounds:
            scores = self.scores(place)
            return scores / np.mean(scores**2)
        slope = self.family.link.slope(self.eta)
        if self.family.composite_mean:
            slope = (self.family.mean(self.eta + _STEP, self.given) - self.fitted) / _STEP
        return (self.observed - self.fitted) / np.copysign(
            np.maximum(np.abs(slope), np.finfo(float).tiny), slope
        )


def point_fit(model: FittedModel, rows: Training) -> PointFit:
    eta, *links = (LinearPredictor(model, place).mean(each) for place, each in enumerate(rows.rows))
    given = model.given(lambda draws: np.exp(np.log(draws).mean())) | rows.known
    for name, link in zip(model.predicted, links, strict=True):
        given[name] = model.family.parameter(name).link.inverse(link)
    return PointFit(model.family, rows.response, eta, given, model.predicted)


def table(model: FittedModel, data: Any, seed: Any) -> pd.DataFrame:
    # Data simulated from the same seed would share its uniforms, and show a pattern that is not there.
    rng, rows = np.random.default_rng(generator(seed).integers(2**63)), model.observed(data)
    fit = point_fit(model, rows)
    link = PredictionScale.named(model, "link")
    columns = {
        "observed": fit.observed,
        "fitted": fit.fitted,
        "link": fit.eta if link.origin is None else link.predictor.mean(link.needed(rows.rows)[link.place]),
        "residual": fit.quantile_residuals(rng),
        **model.family.further_residuals(fit.y, fit.eta, fit.given),
    }
    return pd.DataFrame(columns, rows.frame.index)
