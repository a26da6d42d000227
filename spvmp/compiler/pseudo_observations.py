"""A few averaged rows for each small group, which keep the shape of its likelihood once its rows are gone.

A few binary rows or small counts make a likelihood nothing like a normal, so their message suits only the
posterior that it was made at. A group's rows are therefore sorted by their linear predictor and pooled into
cells, each of which becomes one row with the cell's mean design and response. An update refreshes their
messages with those of the new rows, and only the differences within the cells stay frozen.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spvmp.arrays import Array
from spvmp.families import Family
from spvmp.fragments.likelihoods.observations import Observations, Totals
from spvmp.linalg.arrowhead.borders import DenseBorder
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows

# No cell is a single row, unless its group is.
_MOST_CELLS, _FEWEST_ROWS = 4, 2
# A group whose effects are known to within this variance is close enough to normal.
_SMALL_VARIANCE = 0.1
_LEAST_WEIGHT = 1e-12
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class PseudoObservations:
    """Each row pools `counts` rows. `shared` is dense, in the basis. Those of separate rows join by `+`."""

    shared: Array
    groups: tuple[GroupRows, ...]
    response: Array
    trials: Array
    weights: Array
    offsets: Array
    counts: Array
    scatter: Array

    def __add__(self, other: "PseudoObservations") -> "PseudoObservations":
        def joined(name: str, *parts: object) -> Array:
            return np.concatenate([getattr(each, name) for each in parts or (self, other)])

        pairs = zip(self.groups, other.groups, strict=True)
        groups = tuple(GroupRows(joined("codes", *pair), joined("values", *pair)) for pair in pairs)
        rest = map(joined, ("response", "trials", "weights", "offsets", "counts", "scatter"))
        return PseudoObservations(joined("shared"), groups, *rest)

    def observations(self, layout: Layout) -> Observations:
        columns = np.where(self.shared != 0, np.arange(self.shared.shape[1], dtype=np.int32), 0)
        rows = arrange(layout, SparseRows(columns, self.shared, self.groups))
        return Observations(
            self.response,
            rows,
            self.offsets,
            self.weights,
            {"trials": self.trials},
            counts=self.counts,
            scatter=self.scatter,
        )


def can_pool(family: Family, gaussian: StructuredGaussian) -> bool:
    """Responses can be averaged if the likelihood is linear in them, and designs if all groups are nested."""
    layout = gaussian.layout
    nested = len(layout.chains) == 1 and not layout.kept and isinstance(layout.levels[0].border, DenseBorder)
    linear = family.discrete and not (family.parameters or family.categories)
    return linear and nested and bool(_small_groups(gaussian).any())


def _small_groups(gaussian: StructuredGaussian) -> Array:
    """Which of the finest groups have effects that their rows leave too uncertain to be normal."""
    return np.einsum("gii->g", gaussian.noises[0]) > _SMALL_VARIANCE


def pool(data: Observations, family: Family, gaussian: StructuredGaussian) -> Totals:
    """The small groups' pseudo-observations, and the part of the rows' C'WC that those leave out."""
    rows, layout, ones = data.first, gaussian.layout, np.ones(len(data))
    means, variances = data.moments(gaussian)
    offsets, counts = data.offsets + 0 * ones, ones if data.counts is None else data.counts
    eta = means + offsets
    expected = family.expectations(data.response, eta, variances, data.known())
    codes = rows.levels[0].codes
    cells, first = _cells(codes, eta, counts, _small_groups(gaussian)[codes])
    weights = cells @ data.weigh(ones)

    # A row's design counts by its weight in the message, so the differences within a cell add to nothing.
    w = data.weigh(np.maximum(expected.w, _LEAST_WEIGHT))
    averaging = sparse.csr_array(cells.multiply(w).multiply(1 / (cells @ w)[:, None]))
    by_factor = {level.factor: part for level, part in zip(layout.levels, rows.levels, strict=True)}
    trials = data.extras.get("trials", ones)
    pooled = PseudoObservations(
        (averaging @ rows.root_matrix).toarray(),
        tuple(
            GroupRows(part.codes[first], averaging @ part.effects) for _, part in sorted(by_factor.items())
        ),
        cells @ data.weigh(data.response) / weights,
        cells @ data.weigh(trials) / weights,
        weights,
        averaging @ offsets,
        cells @ counts,
        np.maximum(
            averaging @ (eta**2 + (0 if data.scatter is None else data.scatter)) - (averaging @ eta) ** 2, 0
        ),
    )
    within = rows.cross_products(w, 0 * w)
    if len(first):
        own = pooled.observations(layout)
        within += own.first.cross_products(-(cells @ w), 0 * weights)
        match_offsets(pooled, family, *own.moments(gaussian), cells @ data.weigh(expected.slope))
    return Totals((pooled, within))


def match_offsets(
    pooled: PseudoObservations, family: Family, means: Array, variances: Array, slopes: Array
) -> None:
    """Move the offsets, in place, until the rows have these slopes when their Cθ has these moments."""
    for _ in range(_NEWTON_STEPS if len(means) else 0):
        found = family.expectations(
            pooled.response, means + pooled.offsets, variances, {"trials": pooled.trials}
        )
        steps = (found.slope - slopes / pooled.weights) / np.maximum(found.w, _LEAST_WEIGHT)
        pooled.offsets[:] += np.clip(steps, -1, 1)


def _cells(codes: Array, eta: Array, counts: Array, chosen: Array) -> tuple[sparse.csr_array, Array]:
    """The (cells, rows) matrix that sums the chosen rows' cells, and each cell's first row."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(codes[rows] + np.arctan(eta[rows] / 5) / 4, kind="stable")]
    groups, sizes = codes[rows], counts[rows]
    totals = np.bincount(groups, sizes)
    middle = np.cumsum(sizes) - sizes / 2 - (np.cumsum(totals) - totals)[groups]
    n_cells = np.clip(totals // _FEWEST_ROWS, 1, _MOST_CELLS)
    keys = groups * np.int64(_MOST_CELLS) + (middle * (n_cells / np.maximum(totals, 1))[groups]).astype(
        np.int64
    )
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    matrix = sparse.csr_array(
        (np.ones(len(rows)), rows, np.append(starts, len(rows))), (len(starts), len(codes))
    )
    return matrix, rows[starts]
