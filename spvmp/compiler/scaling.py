"""The centre and unit of a linear predictor, which free priors and first guesses from the data's units."""

from dataclasses import astuple, dataclass
from math import hypot, sqrt

import numpy as np

from spvmp.arrays import Array
from spvmp.design.records import PredictorDesign
from spvmp.design.rows import Training
from spvmp.families import Family
from spvmp.fragments.likelihoods.observations import weighted_quantile

_MOST_RANGES = 5.0
# Rows that were taken for outliers in finding the unit may instead be a level that lies far from the rest.
_HEAVY_TAILED_REACH = 1e4


@dataclass(frozen=True)
class Scaling:
    """The fit is of the predictor less `centre`. A `unit` is a sizeable change in it.

    The fixed effects' default prior is `reach` times as wide as the unit alone would make it.
    """

    centre: float
    unit: float
    reach: float = 1.0


@dataclass(frozen=True)
class ResponseMoments:
    """Weighted means of the response, trials and offset, and the variance of the response less its offset."""

    count: float
    response: float
    trials: float
    offset: float
    variance: float

    @classmethod
    def of(cls, training: Training, family: Family) -> "ResponseMoments":
        def mean(values: Array | None, otherwise: float = 0.0) -> float:
            return otherwise if values is None else float(np.average(values, weights=training.weights))

        y, offset = family.transformed(training.response), training.rows[0].offset
        departures = y if offset is None else y - offset
        if family.heavy_tailed:
            departures = _without_outliers(departures, training.weights)
            y = departures if offset is None else departures + offset
        count = len(y) if training.weights is None else training.weights.sum()
        variance = mean((departures - mean(departures)) ** 2)
        return cls(float(count), mean(y), mean(training.trials, 1.0), mean(offset), variance)

    def typical(self, family: Family) -> tuple[float, float]:
        """The response's mean for each trial, and its sd."""
        nudge = 0.5 / self.count if family.discrete else 0.0  # keeps the link finite
        return (self.response + nudge) / (self.trials + 2 * nudge), sqrt(self.variance)

    def __add__(self, other: "ResponseMoments") -> "ResponseMoments":
        count = self.count + other.count
        share = other.count / count
        response, trials, offset = (
            mine + share * (theirs - mine)
            for mine, theirs in zip(astuple(self)[1:4], astuple(other)[1:4], strict=True)
        )
        gap = (other.response - other.offset) - (self.response - self.offset)
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return ResponseMoments(count, response, trials, offset, variance)


def _without_outliers(values: Array, weights: Array | None) -> Array:
    """Values drawn in to a few times the range of the central rows, unless those are all tied."""
    low, high = (weighted_quantile(values, weights, p) for p in (0.2, 0.8))
    reach = _MOST_RANGES * (high - low)
    return np.clip(values, low - reach, high + reach) if reach else values


def scalings(
    predictors: tuple[PredictorDesign, ...],
    family: Family,
    moments: ResponseMoments,
    noise_scale: float = 1.0,
) -> tuple[Scaling, ...]:
    """For the mean's predictor, and then for those of the family's parameters."""
    centre, unit = family.centre_and_unit(*moments.typical(family))
    reach = _HEAVY_TAILED_REACH if family.heavy_tailed else 1.0
    guesses = family.parameter_priors(unit * noise_scale)
    wanted = [Scaling(centre - moments.offset, unit, reach)]
    wanted += [
        Scaling(
            float(family.parameter(each.name).link.apply(guesses[each.name][0])),
            family.parameter(each.name).unit,
        )
        for each in predictors[1:]
    ]
    return tuple(
        # Without an intercept the other terms must reach the centre themselves.
        Scaling(0.0, hypot(each.centre, each.unit), each.reach) if predictor.constant is None else each
        for predictor, each in zip(predictors, wanted, strict=True)
    )
