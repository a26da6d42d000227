"""Wire nodes and fragments by hand into a factor graph, and run it on the engine that formulas use.

>>> from spvmp import toolkit as tk
>>> y, matrix = [1.1, 1.9, 3.2, 3.8], [[1, 1], [1, 2], [1, 3], [1, 4]]
>>> beta, noise = tk.Coefficients("beta", 2), tk.Variance("noise")
>>> graph = tk.Graph([
...     tk.GaussianLikelihood(beta, noise, y, matrix),
...     tk.GaussianPrior(beta, 0, 1e10),
...     *tk.half_t(noise, scale=1),
... ])
>>> graph.run()[beta].mean.round(2).tolist()
[0.15, 0.94]
"""

from spvmp.toolkit.extension import Fragment, Node
from spvmp.toolkit.graph import Graph
from spvmp.toolkit.likelihoods import CategoryLikelihood, GaussianLikelihood, Likelihood
from spvmp.toolkit.nodes import Coefficients, Positive, Variance
from spvmp.toolkit.priors import (
    GaussianPenalization,
    GaussianPrior,
    InverseWishartPrior,
    IteratedInverseGWishart,
    LogNormalPrior,
    half_t,
)
from spvmp.toolkit.result import Result

__all__ = [
    "CategoryLikelihood",
    "Coefficients",
    "Fragment",
    "GaussianLikelihood",
    "GaussianPenalization",
    "GaussianPrior",
    "Graph",
    "InverseWishartPrior",
    "IteratedInverseGWishart",
    "Likelihood",
    "LogNormalPrior",
    "Node",
    "Positive",
    "Result",
    "Variance",
    "half_t",
]
