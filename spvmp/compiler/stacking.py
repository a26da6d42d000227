"""A model's predictors share one Gaussian: their coefficients and grouping factors lie side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.design.records import GroupingFactor, PredictorDesign
from spvmp.design.terms.groups import without_groups
from spvmp.linalg.arrowhead.planning import Shapes
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows


@dataclass(frozen=True)
class Stacking:
    """Where each predictor lies among the shared coefficients, and among the grouping factors."""

    predictors: tuple[PredictorDesign, ...]

    @cached_property
    def transform(self) -> Array:
        transforms = [each.transform for each in self.predictors]
        return transforms[0] if len(transforms) == 1 else linalg.block_diag(*transforms)

    @cached_property
    def factors(self) -> list[GroupingFactor]:
        return [factor for each in self.predictors for factor in each.factors]

    @property
    def shapes(self) -> Shapes:
        return tuple((factor.n_groups, factor.width) for factor in self.factors)

    def columns(self, place: int, own: slice | None = None) -> slice:
        """Where a predictor's shared coefficients lie, or some of its `own`."""
        start = sum(each.transform.shape[1] for each in self.predictors[:place])
        own = own or slice(0, self.predictors[place].transform.shape[1])
        return slice(start + own.start, start + own.stop)

    def first_factor(self, place: int) -> int:
        return sum(len(each.factors) for each in self.predictors[:place])

    def embed(self, place: int, matrix: SparseRows) -> SparseRows:
        """One predictor's rows, as rows for all the coefficients."""
        return self.combine({place: matrix}, np.eye(len(self.predictors))[place])

    def combine(self, matrices: Mapping[int, SparseRows], weights: Array) -> SparseRows:
        """The rows of a weighted sum of predictors. Weights may vary by row.

        A predictor of weight zero still gives the rows their groups.
        """
        if len(self.predictors) == 1 and np.all(weights == 1):
            return matrices[0]
        count, start, columns, values, groups = len(next(iter(matrices.values()))), 0, [], [], []
        for place, (predictor, weight) in enumerate(zip(self.predictors, weights, strict=True)):
            weight = np.reshape(weight, (-1, 1))
            if weight.any():
                columns.append(matrices[place].columns + np.int32(start))
                values.append(weight * matrices[place].values)
            if place in matrices:
                groups += [GroupRows(part.codes, weight * part.values) for part in matrices[place].groups]
            else:
                groups += [without_groups(factor, count) for factor in predictor.factors]
            start += len(predictor.transform)
        return SparseRows(np.hstack(columns), np.hstack(values), tuple(groups))
