"""The posterior of a population's averages: exact if they are linear, and else from draws with a fixed seed.

Over many rows, draws of every row would take minutes. The average is then split into its linearisation, which
is summed over all the rows once, and a small remainder, which is drawn for a sample of the rows. A few pilot
draws over all the rows calibrate that remainder. This is the survey sampler's regression estimator.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from spvmp.arguments import check_draws
from spvmp.arrays import Array
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.draws import ModelDraws
from spvmp.posterior.fitted import take_rows
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.posterior.scales import Inverse
from spvmp.results.averages.linear import CoefficientsInUse, LinearForm
from spvmp.results.averages.population import Population, WeightedRows
from spvmp.results.effects.group_choice import GroupIntegral

# The draws: as many as are cheap, or the usual number, or fewer where each holds very many values.
_MOST_DRAWS, _DRAWS, _FEWEST_DRAWS = 16_000, 4000, 1000
_CHEAP, _MOST_VALUES = 10_000_000, 40_000_000
# Up to so many evaluations of the scale in one draw, every row is drawn.
_MOST_EVALUATIONS = 20_000
_FEWEST_SAMPLED, _MOST_SAMPLED = 100, 4000
_FEWEST_PILOT, _MOST_PILOT = 16, 128
_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Averages:
    """The average in each cell of a population, with a scale's categories varying fastest.

    `form` has the averages on the link scale, if they are linear there.
    """

    population: Population
    coefficients: CoefficientsInUse
    form: LinearForm | None

    @classmethod
    def of(cls, population: Population) -> "Averages":
        scale, coefficients = population.scale, CoefficientsInUse.of(population)
        mapped = population.pooled and not (scale.composite or population.along or population.choice.averaged)
        if not (scale.is_linear or mapped):
            return cls(population, coefficients, None)
        parts = (
            coefficients.form(scale.place, each.rows[scale.place], each.weights)
            for each in population.blocks()
        )
        return cls(population, coefficients, reduce(add, parts))

    @property
    def labels(self) -> list[object] | None:
        return self.population.scale.labels

    @property
    def outer(self) -> Inverse | None:
        """What takes the `form` to the averages."""
        return self.population.scale.inverse

    def draws(self) -> Array:
        """(averages, draws)."""
        population = self.population
        if self.form is not None:
            found = np.empty((len(self.form.constants), self._count(len(population.cells))))
            for draws in self.coefficients.draws(found.shape[1]):
                found[:, draws.places] = self.form.at(self.coefficients.values(draws))
            return found if self.outer is None else self.outer(found)
        if population.pooled or len(population.frame) <= 2 * _FEWEST_SAMPLED:
            return self._direct(list(population.blocks()))
        glance = population.sample(_FEWEST_SAMPLED)
        nodes = GroupIntegral.of(population.scale, population.choice, glance.rows).weights
        cost = len(population.cells) * len(nodes) * (2 if population.along else 1) * len(self.labels or [0])
        if cost * len(population.frame) <= _MOST_EVALUATIONS:
            return self._direct(list(population.blocks()))
        count = int(np.clip(_MOST_EVALUATIONS // (2 * cost), _FEWEST_SAMPLED, _MOST_SAMPLED))
        pilot = np.clip(_CHEAP // (cost * len(population.frame)), _FEWEST_PILOT, _MOST_PILOT)
        return self._calibrated(population.sample(count), int(pilot))

    def _count(self, evaluations: int) -> int:
        size = len(self.population.cells) * len(self.labels or [0])
        most = max(_MOST_VALUES // (sum(self.coefficients.sizes) + 4 * size), _FEWEST_DRAWS)
        cheap = _CHEAP // (evaluations + sum(self.coefficients.sizes))
        return check_draws(min(int(np.clip(cheap, _DRAWS, _MOST_DRAWS)), most), size)

    def _integral(self, block: WeightedRows) -> GroupIntegral:
        return GroupIntegral.of(self.population.scale, self.population.choice, block.rows)

    def _direct(self, blocks: list[WeightedRows]) -> Array:
        integrals = [self._integral(block) for block in blocks]
        count = self._count(sum(map(len, blocks)) * len(integrals[0].weights))
        found = np.zeros((len(self.population.cells) * len(self.labels or [0]), count))
        for draws in self.coefficients.draws(count):
            for block, integral in zip(blocks, integrals, strict=True):
                found[:, draws.places] += _sums(integral, block, draws)
        return found

    def _calibrated(self, sample: WeightedRows, pilot_count: int) -> Array:
        coefficients, integral = self.coefficients, self._integral(sample)
        pilot = _joined(coefficients.draws(pilot_count, stream=1))
        blocks = self.population.blocks()
        parts = ((_sums(integral, each, pilot), self._linearised(integral, each, pilot)) for each in blocks)
        exact, whole = reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), parts)
        own = self._linearised(integral, sample, pilot)

        def evaluate(draws: ModelDraws) -> Array:
            values, sampled = coefficients.values(draws), _sums(integral, sample, draws)
            return np.stack([whole.at(values), sampled - own.at(values), sampled])

        trial = evaluate(pilot)
        found = np.empty((*trial.shape[:2], self._count(_MOST_EVALUATIONS)))
        for draws in coefficients.draws(found.shape[2]):
            found[..., draws.places] = evaluate(draws)
        remainder, centre = exact - trial[0], trial[1].mean(axis=1, keepdims=True)
        guess = trial[1] - centre
        slope = (remainder * guess).sum(axis=1) / np.maximum((guess**2).sum(axis=1), np.finfo(float).tiny)
        slope = np.clip(slope, 0, 2)[:, None]
        errors = (remainder - slope * guess)[:, np.arange(found.shape[2]) % pilot_count]
        averages = found[0] + slope * (found[1] - centre) + errors
        return averages if self.population.along else _in_range(averages, found[2], exact, trial[2])

    def _linearised(self, integral: GroupIntegral, block: WeightedRows, pilot: ModelDraws) -> LinearForm:
        """The block's sums to first order about the posterior mean, less a constant."""
        model, rows = pilot.model, block.rows
        one = replace(pilot, places=pilot.places[:1], picks=pilot.picks[:1], shared=pilot.shared[:, :1])
        etas = {place: LinearPredictor(model, place).mean(each)[:, None] for place, each in rows.items()}
        weights, forms = sparse.coo_array(block.weights), []
        for place, eta in etas.items():
            step = 1e-4 * np.abs(eta) + 1e-7
            above, below = (integral.at(one, rows, {**etas, place: eta + by}) for by in (step, -step))
            slopes = np.nan_to_num((above - below).reshape(len(eta), -1) / (2 * step))
            count = slopes.shape[1]
            places = (count * weights.row[:, None] + np.arange(count)).ravel(), weights.col.repeat(count)
            entries = (weights.data[:, None] * slopes[weights.col]).ravel()
            scaled = sparse.coo_array((entries, places), (count * weights.shape[0], len(eta)))
            forms.append(self.coefficients.form(place, replace(rows[place], offset=None), scaled))
        return reduce(add, forms)


def _sums(integral: GroupIntegral, block: WeightedRows, draws: ModelDraws) -> Array:
    """(averages, draws): the block's part of each."""

    def parts() -> Iterator[Array]:
        for some in spans(len(block), _AT_ONCE // len(draws.places)):
            values = integral.at(draws, {place: take_rows(each, some) for place, each in block.rows.items()})
            yield block.weights[:, some] @ values.reshape(len(values), -1)

    return reduce(add, parts()).reshape(-1, len(draws.places))


def _joined(chunks: Iterable[ModelDraws]) -> ModelDraws:
    first, *_ = every = list(chunks)
    return replace(
        first,
        places=np.concatenate([each.places for each in every]),
        picks=np.concatenate([each.picks for each in every]),
        shared=np.hstack([each.shared for each in every]),
        effects=tuple(
            np.concatenate(own, axis=2) for own in zip(*(each.effects for each in every), strict=True)
        ),
    )


def _in_range(averages: Array, sampled: Array, pilot: Array, pilot_sampled: Array) -> Array:
    """An average so near 0 or 1 that its linearisation crosses over is instead the sample's, rescaled."""
    positive, share = sampled.min(axis=1) > 0, np.maximum(sampled.max(axis=1), pilot.max(axis=1)) < 1
    crossed = (averages <= 0).any(axis=1) | (share & (averages >= 1).any(axis=1))
    for k in np.flatnonzero(positive & crossed & (pilot > 0).all(axis=1)):
        link, inverse = (logit, expit) if share[k] else (np.log, np.exp)
        averages[k] = inverse(link(sampled[k]) + np.mean(link(pilot[k]) - link(pilot_sampled[k])))
    return averages
