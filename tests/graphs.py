"""Small factor graphs, wired by hand from dense matrices."""

import numpy as np

from spvmp.families import resolve
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.gaussian_prior import GaussianPrior
from spvmp.fragments.inverse_wishart_prior import InverseWishartPrior
from spvmp.fragments.iterated_inverse_g_wishart import IteratedInverseGWishart
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.inference.vmp.graph import Graph
from spvmp.linalg.arrowhead.planning import Links, plan
from spvmp.linalg.arrowhead.quadratic import Part
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import GroupRows, SparseRows

FIXED_SD, SD_SCALE = 10.0, 5.0


def observed(y, matrix, groups=(), **extras):
    """The coefficients' node and the observations. `groups` holds (codes, effects' columns) pairs."""
    count, size = matrix.shape
    parts = tuple(GroupRows(codes.astype(np.int32), values) for codes, values in groups)
    rows = SparseRows(np.tile(np.arange(size, dtype=np.int32), (count, 1)), matrix, parts)
    shapes = tuple((codes.max() + 1, values.shape[1]) for codes, values in groups)
    layout = plan(np.eye(size), shapes, Links.of(rows, size, shapes))
    offset = extras.pop("offset", 0.0)
    return Coefficients("theta", layout), Observations(y, arrange(layout, rows), offset, **extras)


def half_t(variance, scale=SD_SCALE):
    """Half-Cauchy on a standard deviation, or Huang-Wand on a matrix."""
    size = variance.size
    df, parent = min(size, 2), Variance(f"a of {variance.name}", size, diagonal=True)
    return [
        IteratedInverseGWishart(variance, parent, df + size - 1),
        InverseWishartPrior(parent, 1.0, np.eye(size) / (df * scale**2)),
    ]


def model(family, y, matrix, groups=(), classic=False, **extras):
    """N(0, FIXED_SD²) coefficients of `matrix`, and group effects with a covariance for each factor."""
    theta, data = observed(y, matrix, groups, **extras)
    size = matrix.shape[1]
    fragments = [
        likelihood_for(resolve(family), theta, data, [], 1.0, classic),
        GaussianPrior(theta, Part(slice(0, size)), np.zeros(size), np.eye(size) / FIXED_SD),
    ]
    for factor, (_, values) in enumerate(groups):
        width = values.shape[1]
        fragments.append(
            GaussianPenalization(theta, Part(slice(0, width), factor), Variance(f"u{factor}", width))
        )
    variances = [node for fragment in fragments for node in fragment.nodes if isinstance(node, Variance)]
    return Graph([*fragments, *(each for node in variances for each in half_t(node))])


def simulated(family, seed=0, n_groups=12, size=8, width=2, sd=0.8):
    """A response, an intercept and slope, and one factor with `width` effects."""
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(n_groups), size)
    matrix = np.column_stack([np.ones(len(codes)), rng.normal(size=len(codes))])
    effects = matrix[:, :width]
    eta = matrix @ [0.3, 0.6] + (effects * rng.normal(0, sd, (n_groups, width))[codes]).sum(axis=1)
    return resolve(family).draw(rng, eta, {"sigma": 0.7}).astype(float), matrix, [(codes, effects)]


def node(graph, name):
    return next(each for each in graph.nodes if each.name == name)
