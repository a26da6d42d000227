"""Joint draws of a fitted model's predictors and parameters, in chunks of bounded size."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spvmp.arrays import Array
from spvmp.design.rows import PredictorRows
from spvmp.linalg.kernels.blocks import square_root
from spvmp.linalg.kernels.threads import spans
from spvmp.linalg.sparse.rows import LevelRows
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.protocol import Draws

# Some or all of the predictors' rows, by place.
RowsByPlace = Mapping[int, PredictorRows]

_MOST_UNSEEN = 1 << 22


@dataclass(frozen=True)
class ModelDraws(Draws):
    """Draws that include unseen groups, and can be read at any rows whose groups they hold."""

    model: FittedModel

    def predictor(self, place: int, rows: PredictorRows) -> Array:
        """(rows, draws) of a linear predictor."""
        stacking = self.model.stacking
        found = rows.matrix.shared_columns(
            stacking.predictors[place].transform @ self.shared[stacking.columns(place)]
        )
        for factor, part in enumerate(rows.matrix.groups, stacking.first_factor(place)):
            if len(groups := self.groups[factor]):
                codes = np.where(part.codes == -1, -1, groups.searchsorted(part.codes))
                matrix = LevelRows(codes, part.values, part.values[:, :0]).matrix(len(groups))
                found += matrix @ self.effects[factor].reshape(-1, len(self.places))
        return found if rows.offset is None else found + rows.offset[:, None]

    def given(self, rows: RowsByPlace, known: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """All that the family is given besides the first predictor, to broadcast as (rows, draws)."""
        given = self.model.given(lambda draws: draws[self.picks]) | self.model.family.own_unknowns(
            self.shared
        )
        for place, name in enumerate(self.model.predicted, 1):
            given[name] = self.model.family.parameter(name).link.inverse(self.predictor(place, rows[place]))
        return given | {name: values[:, None] for name, values in (known or {}).items()}


def model_draws(
    model: FittedModel, count: int, rng: np.random.Generator, rows: RowsByPlace
) -> Iterator[ModelDraws]:
    """With the effects of just these rows' groups. Rows of one unseen group share its effects."""
    none = np.empty(0, np.int32)
    seen, unseen, roots = [none] * len(model.stacking.factors), {}, {}
    for place, own in rows.items():
        for number, part in enumerate(own.matrix.groups):
            factor, codes = model.stacking.first_factor(place) + number, np.unique(part.codes)
            seen[factor] = codes[codes >= 0]
            if (codes < -1).any():
                unseen[factor], roots[factor] = (
                    codes[codes < -1],
                    square_root(model.between_groups(place, number)),
                )
    size = sum(len(codes) * roots[factor].shape[1] for factor, codes in unseen.items())
    for draws in model.posterior.draws(count, rng, seen):
        for some in spans(len(draws.places), _MOST_UNSEEN // max(size, 1)):
            groups, effects = list(draws.groups), [each[..., some] for each in draws.effects]
            for factor, codes in unseen.items():
                root = roots[factor][draws.picks[some]]
                new = root @ rng.standard_normal((*root.shape[:2], len(codes)))
                groups[factor], effects[factor] = (
                    np.append(codes, groups[factor]),
                    np.concatenate([new.T, effects[factor]]),
                )
            yield ModelDraws(
                draws.places[some],
                draws.picks[some],
                draws.shared[:, some],
                tuple(groups),
                tuple(effects),
                model,
            )
