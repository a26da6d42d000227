"""A few weighted scenarios that stand for the thousands of draws of the variance and family parameters.

Predictive distributions average over those parameters. The draws are cut into cells, each so narrow
that its average stands for it; on large data one cell is enough.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from spvmp.arrays import Array
from spvmp.posterior.marginals import NormalMixture

# Cutting stops once the variance of the log parameters that is left within the cells is below this.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Scenarios:
    """Scenario m has probability `weights[m]`, and averages the draws `cells[m]`.

    `shares[m, k]` is the part of it that lies in the posterior's component k. Its coefficients were fitted
    at about the average of the draws `origins[m]`.
    """

    weights: Array
    shares: Array
    cells: tuple[Array, ...]
    origins: tuple[Array, ...]

    def average(self, draws: Array) -> Array:
        return np.stack([draws[cell].mean(axis=0) for cell in self.cells])

    def typical(self, draws: Array) -> Array:
        """A positive parameter's root mean square, which keeps the variance that a scale implies."""
        return np.sqrt(self.average(draws**2))

    def fitted_at(self, draws: Array) -> Array:
        return replace(self, cells=self.origins).typical(draws)

    def regroup(self, mixture: NormalMixture) -> NormalMixture:
        """One normal per scenario, with the moments of the components that it holds."""
        centre = mixture.weights @ mixture.means
        departures = mixture.means - centre
        means = self.shares @ departures
        between = np.maximum(self.shares @ departures**2 - means**2, 0)
        return NormalMixture(self.weights, centre + means, self.shares @ mixture.variances + between)


def within_components(weights: Array, labels: Array, parameters: list[Array], cuts: int) -> Scenarios:
    """Scenarios that each lie in one component, after at most `cuts` cuts along positive `parameters`."""
    members = [np.flatnonzero(labels == component) for component in range(len(weights))]
    # A component too light to have a draw borrows them all.
    members = [cell if len(cell) else np.arange(len(labels)) for cell in members]
    masses, origins, cells = _cut(weights, members, parameters, cuts)
    return Scenarios(masses, np.eye(len(weights))[origins], cells, tuple(members[k] for k in origins))


def across_components(weights: Array, labels: Array, parameters: list[Array], cuts: int) -> Scenarios:
    """Fewer scenarios, which pool the components: enough where the noise swamps their differences."""
    masses, _, cells = _cut(np.ones(1), [np.arange(len(labels))], parameters, cuts)
    # Each draw counts for its component's exact weight, so that the pooled moments are exact too.
    counts = np.stack([np.bincount(labels[cell], minlength=len(weights)) for cell in cells])
    totals = counts.sum(axis=0)
    joint = np.where(totals > 0, counts / np.maximum(totals, 1), masses[:, None]) * weights
    return Scenarios(joint.sum(axis=1), joint / joint.sum(axis=1, keepdims=True), cells, cells)


def _cut(
    masses: Array, cells: list[Array], parameters: list[Array], cuts: int
) -> tuple[Array, list[int], tuple[Array, ...]]:
    """Keep halving the cell that hides most variance. Returns each cell's mass, origin and draws."""
    if not parameters:
        return masses, list(range(len(cells))), tuple(cells)
    logs = np.log(np.maximum(np.column_stack(parameters), 1e-300))
    heap: list[tuple[float, int, float, int, Array]] = []

    def push(mass: float, origin: int, cell: Array) -> None:
        # The origin and the first draw tell any two cells apart, so arrays are never compared.
        key = origin * len(logs) + int(cell[0])
        heapq.heappush(heap, (-mass * logs[cell].var(axis=0).sum(), key, mass, origin, cell))

    for origin, cell in enumerate(cells):
        push(masses[origin], origin, cell)
    for _ in range(cuts):
        if -sum(entry[0] for entry in heap) < _TOLERANCE:
            break
        _, _, mass, origin, cell = heapq.heappop(heap)
        widest = logs[cell, logs[cell].var(axis=0).argmax()]
        for half in cell[widest <= widest.mean()], cell[widest > widest.mean()]:
            if len(half):
                push(mass * len(half) / len(cell), origin, half)
    _, _, final_masses, origins, final_cells = zip(*heap, strict=True)
    return np.array(final_masses), list(origins), final_cells
