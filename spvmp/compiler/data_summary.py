"""What must be known of the rows before a graph can be built. It is gathered in one pass."""

from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.scaling import ResponseMoments
from spvmp.design import Design
from spvmp.design.records import PredictorDesign
from spvmp.design.rows import Training
from spvmp.families import Family
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.planning import SHARED, Links, Shapes, plan


@dataclass(frozen=True)
class DataSummary:
    """Counts of the rows, the response's moments, and each predictor's links. Those of separate rows add.

    `outcomes` is each group's successes and trials, (2, groups), for the models that have stand-ins.
    """

    n_rows: int
    checksum: Array
    moments: ResponseMoments
    links: tuple[Links, ...]
    outcomes: Array | None
    weighted: bool = False  # whether any row has a weight other than 1
    fractional: bool = False  # and whether any of those is not a whole number

    @classmethod
    def of(cls, training: Training, design: Design, family: Family) -> "DataSummary":
        links = tuple(
            Links.of(rows.matrix, len(predictor.transform), _shapes(predictor))
            for predictor, rows in zip(design.predictors, training.rows, strict=True)
        )
        weights = np.ones(0) if training.weights is None else training.weights
        return cls(
            len(training.response),
            checksum(training.response, training.weights),
            ResponseMoments.of(training, family),
            links,
            None,
            bool((weights != 1).any()),
            bool((np.abs(weights - np.round(weights)) > 1e-6 * weights).any()),
        )

    def __add__(self, other: "DataSummary") -> "DataSummary":
        links = tuple(mine + theirs for mine, theirs in zip(self.links, other.links, strict=True))
        return DataSummary(
            self.n_rows + other.n_rows,
            self.checksum + other.checksum,
            self.moments + other.moments,
            links,
            None,
            self.weighted or other.weighted,
            self.fractional or other.fractional,
        )

    def extended(self, design: Design) -> "DataSummary":
        """The same rows, under a design that has gained groups."""
        return replace(self, links=tuple(map(_extended, self.links, design.predictors)))

    def recognises(self, found: Array) -> bool:
        """Whether rows with this checksum could be the ones that were counted."""
        return np.allclose(found, self.checksum, 1e-9, 0)

    def layouts(self, design: Design) -> tuple[Layout, ...]:
        pairs = zip(design.predictors, self.links, strict=True)
        return tuple(plan(predictor.transform, _shapes(predictor), links) for predictor, links in pairs)


def checksum(response: Array, weights: Array | None) -> Array:
    """Totals that change with any response or weight, but not with the rows' order."""
    sizes = np.abs(response)
    weighted = sizes if weights is None else weights * sizes
    return np.array([len(sizes) if weights is None else weights.sum(), weighted.sum(), weighted @ sizes])


def _shapes(predictor: PredictorDesign) -> Shapes:
    return tuple((factor.n_groups, factor.width) for factor in predictor.factors)


def _extended(links: Links, predictor: PredictorDesign) -> Links:
    sizes = {SHARED: len(predictor.transform)}
    sizes |= {place: factor.n_groups for place, factor in enumerate(predictor.factors)}
    pairs = {pair: matrix.copy() for pair, matrix in links.pairs.items()}
    for (a, b), matrix in pairs.items():
        matrix.resize((sizes[a], sizes[b]))
    return Links(pairs)
