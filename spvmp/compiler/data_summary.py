"""What must be known of the rows before a graph can be built. It is gathered in one pass."""

from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.scaling import ResponseMoments
from spvmp.compiler.stacking import Stacking
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.families import Family
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.planning import SHARED, Links, plan


@dataclass(frozen=True)
class DataSummary:
    """Counts of the rows, the response's moments, and which groups meet. Those of separate rows add."""

    n_rows: int
    checksum: Array
    moments: ResponseMoments
    links: Links
    weighted: bool = False  # whether any row has a weight other than 1
    fractional: bool = False  # and whether any of those is not a whole number

    @classmethod
    def of(cls, training: Training, design: Design, family: Family) -> "DataSummary":
        stacking, matrices = (
            Stacking(design.predictors),
            dict(enumerate(rows.matrix for rows in training.rows)),
        )
        # Every group meets the columns that are the family's own, so a border is not sparse in a basis with
        # any.
        width = len(stacking.transform) * (len(design.predictors[0].transform) == design.bases[0].shared.size)
        links = Links.of(stacking.combine(matrices, np.ones(len(matrices))), width, stacking.shapes)
        weights = np.ones(0) if training.weights is None else training.weights
        return cls(
            len(training.response),
            checksum(training.response, training.weights),
            ResponseMoments.of(training, family),
            links,
            bool((weights != 1).any()),
            bool((np.abs(weights - np.round(weights)) > 1e-6 * weights).any()),
        )

    def __add__(self, other: "DataSummary") -> "DataSummary":
        return DataSummary(
            self.n_rows + other.n_rows,
            self.checksum + other.checksum,
            self.moments + other.moments,
            self.links + other.links,
            self.weighted or other.weighted,
            self.fractional or other.fractional,
        )

    def extended(self, design: Design) -> "DataSummary":
        """The same rows, under a design that has gained groups."""
        stacking = Stacking(design.predictors)
        sizes = {SHARED: len(stacking.transform), **{k: shape[0] for k, shape in enumerate(stacking.shapes)}}
        pairs = {pair: matrix.copy() for pair, matrix in self.links.pairs.items()}
        for (a, b), matrix in pairs.items():
            matrix.resize((sizes[a], sizes[b]))
        return replace(self, links=Links(pairs))

    def recognises(self, found: Array) -> bool:
        """Whether rows with this checksum could be the ones that were counted."""
        return np.allclose(found, self.checksum, 1e-9, 0)

    def layout(self, stacking: Stacking) -> Layout:
        return plan(stacking.transform, stacking.shapes, self.links)


def checksum(response: Array, weights: Array | None) -> Array:
    """Totals that change with any response or weight, but not with the rows' order."""
    sizes = np.abs(response)
    weighted = sizes if weights is None else weights * sizes
    return np.array([len(sizes) if weights is None else weights.sum(), weighted.sum(), weighted @ sizes])
