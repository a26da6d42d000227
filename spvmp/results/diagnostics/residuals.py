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
from spvmp.posterior.fitted import MEAN, SIGMA, FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor

# A cdf cannot be told from 1 beyond this, so residuals stop at about 8 either side.
_LEAST_TAIL = 1e-15


@dataclass(frozen=True)
class PointFit:
    """Responses, with the posterior mean of their linear predictor and typical parameters."""

    family: Family
    y: Array
    eta: Array
    given: dict[str, Any]

    @property
    def observed(self) -> Array:
        """The response on the scale of the inverse link: a proportion, for binomial counts."""
        return self.y / np.maximum(self.given.get("trials", 1), 1)

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Dunn and Smyth's: the normal score of the cdf, at a random height on a count's step."""
        height = self.family.cdf(self.y, self.eta, self.given)
        if self.family.discrete:
            height = height - rng.random(len(height)) * (
                height - self.family.cdf(self.y - 1, self.eta, self.given)
            )
        return ndtri(np.clip(height, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def pearson_residuals(self) -> Array:
        mean, variance = self.family.moments(self.eta, self.given)
        return (self.y - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))

    def scores(self, place: int) -> Array:
        """The slope of each row's log density in a linear predictor. It has mean zero in any family."""
        slopes = self.family.terms(self.y, self.eta, self.given)[1:]
        return slopes[0 if place == MEAN else 1 + self.family.parameters.index("sigma")]

    def working_residuals(self, place: int) -> Array:
        """How far each row would move a linear predictor, to first order."""
        if place == SIGMA:
            return self.scores(SIGMA) / 2
        link = self.family.link
        return (self.observed - link.inverse(self.eta)) / np.maximum(
            link.slope(self.eta), np.finfo(float).tiny
        )


def point_fit(model: FittedModel, rows: Training) -> PointFit:
    given: dict[str, Any] = {name: np.exp(np.log(draws).mean()) for name, draws in model.family_draws.items()}
    if rows.trials is not None:
        given["trials"] = rows.trials
    if model.models_sigma:
        given["sigma"] = np.exp(LinearPredictor(model, SIGMA).mean(rows.rows[SIGMA]))
    return PointFit(model.family, rows.response, LinearPredictor(model, MEAN).mean(rows.rows[MEAN]), given)


def table(model: FittedModel, data: Any, seed: Any) -> pd.DataFrame:
    rng, rows = generator(seed), model.observed(data)
    fit = point_fit(model, rows)
    columns = {
        "observed": fit.observed,
        "fitted": model.family.link.inverse(fit.eta),
        "link": fit.eta,
        "residual": fit.quantile_residuals(rng),
    }
    return pd.DataFrame(columns, rows.frame.index)
