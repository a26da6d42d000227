"""The posterior that inference returns: a mixture of Gaussians over ψ (Rue, Martino and Chopin, 2009).

To bound its memory, the points in each cell of ψ are merged into one component.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from math import exp

import numpy as np
from scipy.special import ndtri

from spvmp.arrays import Array
from spvmp.fragments.base import Node
from spvmp.fragments.nodes import Coefficients
from spvmp.inference.options import InferenceOptions
from spvmp.inference.vmp.graph import Graph, State, parameters_of
from spvmp.inference.vmp.quasi_newton import consecutive
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.merging import Merger

# Every posterior holds this many draws of its parameters, so a 2.5% tail has about a hundred.
N_DRAWS = 4096

# The square of a weight this large is still finite.
_MOST_LOG_WEIGHT = 200


@dataclass(frozen=True)
class Approximation:
    """Weighted Gaussians for each set of coefficients, and equally weighted draws of each parameter.

    Draw s goes with component `labels[s]`.
    """

    weights: Array
    components: Mapping[Node, tuple[StructuredGaussian, ...]]
    labels: Array
    draws: Mapping[Node, Array]

    @classmethod
    def mean_field(cls, graph: Graph, state: State) -> "Approximation":
        parameters = parameters_of(graph)
        sizes = [node.n_coordinates for node in parameters]
        normals = stratified_normals(sum(sizes))
        places = zip(parameters, consecutive(sizes), strict=True)
        return cls(
            np.ones(1),
            {node: (state.q[node].gaussian,) for node in graph.nodes if isinstance(node, Coefficients)},
            np.zeros(N_DRAWS, np.int64),
            {node: state.q[node].from_normals(normals[:, place]) for node, place in places},
        )


@cache
def stratified_normals(size: int) -> Array:
    """(N_DRAWS, size): in each column, the same evenly spread normal quantiles in a fixed random order."""
    quantiles = ndtri((np.arange(N_DRAWS) + 0.5) / N_DRAWS)
    normals = np.random.default_rng(0).permuted(np.tile(quantiles, (size, 1)), axis=1).T
    normals.flags.writeable = False
    return normals


def bounded_exp(log_weight: float) -> float:
    """A weight that is positive and whose square is finite."""
    return exp(min(max(log_weight, -_MOST_LOG_WEIGHT), _MOST_LOG_WEIGHT))


class MixtureBuilder:
    """Merges the Gaussians of the points in each cell of ψ. There may be `capacity` cells."""

    def __init__(self, graph: Graph, reference: State, options: InferenceOptions) -> None:
        self._references = {
            node: reference.q[node].gaussian for node in graph.nodes if isinstance(node, Coefficients)
        }
        self.capacity = int(
            np.clip(options.most_stored // max(graph.n_stored, 1), 1, options.most_components)
        )
        self._weights: dict[int, float] = {}
        self._mergers: dict[int, dict[Coefficients, Merger]] = {}

    def add(self, cell: int, state: State, weight: float) -> None:
        for node, merger in self._cell(cell, weight).items():
            merger.add(state.q[node].gaussian, weight)

    def absorb(self, other: "MixtureBuilder", scale: float) -> None:
        """Take over another's points, with their weights multiplied by `scale`."""
        for cell, mergers in other._mergers.items():
            for node, merger in self._cell(cell, scale * other._weights[cell]).items():
                merger.absorb(mergers[node], scale)

    def at_quantiles(self, probabilities: Array) -> Array:
        """The cells at these quantiles, in the order of their numbers."""
        cells = np.array(sorted(self._weights))
        below = np.cumsum([self._weights[cell] for cell in cells])
        return cells[below.searchsorted(probabilities * below[-1])]

    def mixture(self, cells: Array, draws: Mapping[Node, Array]) -> Approximation:
        """The mixture of the cells in which draws fell."""
        used, labels = np.unique(cells, return_inverse=True)
        weights = np.array([self._weights[cell] for cell in used])
        components: dict[Node, tuple[StructuredGaussian, ...]] = {
            node: tuple(self._mergers[cell][node].merged() for cell in used) for node in self._references
        }
        return Approximation(weights / weights.sum(), components, labels.astype(np.int64), draws)

    def _cell(self, cell: int, weight: float) -> dict[Coefficients, Merger]:
        if cell not in self._mergers:
            self._mergers[cell] = {node: Merger(reference) for node, reference in self._references.items()}
        self._weights[cell] = self._weights.get(cell, 0.0) + weight
        return self._mergers[cell]
