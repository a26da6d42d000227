"""What running a graph returns."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice, check_draws, check_level, generator
from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.inference.engine import InferenceResult
from spvmp.inference.hyperparameters.mixture import Approximation
from spvmp.posterior.marginals import SUMMARIES
from spvmp.toolkit import posteriors
from spvmp.toolkit.extension import Node
from spvmp.toolkit.nodes import Coefficients, Variance
from spvmp.toolkit.ports import Port, read_only


class Result:
    """The posteriors of a graph's nodes, as `result[node]` or `result["name"]`.

    Each has `mean`, `sd` and `draws(n, seed)`. Coefficients also have `covariance`, and under mean
    field a variance has `shape` and `scale`. A node of your own has whatever its `posterior` returned.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> result = tk.Graph([tk.GaussianPrior(tk.Coefficients("beta", 2), [1, 2], 1)]).run()
    >>> result["beta"].mean.tolist()
    [1.0, 2.0]
    >>> result.parameters().round(2)
             mean   sd  lower  upper
    beta[0]   1.0  1.0  -0.96   2.96
    beta[1]   2.0  1.0   0.04   3.96
    >>> result.draws(100, seed=1)["beta"].shape
    (100, 2)
    """

    def __init__(self, outcome: InferenceResult, ports: Mapping[Any, Port]) -> None:
        self._outcome, self._ports = outcome, ports
        self._nodes = {node.name: node for node in ports}
        self._posteriors = {
            node: self._posterior(node) for node in ports if outcome.integral is None or _is_main(node)
        }

    @property
    def elbo(self) -> Array:
        """The mean-field lower bound on the log marginal likelihood, sweep by sweep."""
        return read_only(self._outcome.trace)

    @property
    def converged(self) -> bool:
        """Whether message passing, and any integration, converged."""
        return bool(self._outcome.converged)

    @cached_property
    def mean_field(self) -> "Result":
        """The result before any integration, in which every node has a posterior."""
        outcome = self._outcome
        mixture = Approximation.mean_field(outcome.graph, outcome.state)
        return Result(replace(outcome, mixture=mixture, integral=None), self._ports)

    def __getitem__(self, node: Any) -> Any:
        if not any(node is each for each in self._ports):
            name = node if isinstance(node, str) else getattr(node, "name", node)
            check_choice("The node", name, self._nodes)
            if name is not node:
                raise SpvmpError(f"{node!r} is not in this graph, though another node of that name is.")
            node = self._nodes[name]
        if node not in self._posteriors:
            raise SpvmpError(
                f"{node!r} is left to message passing while the variances are integrated out, so it has "
                f"only a mean-field posterior: read result.mean_field[{node.name!r}]."
            )
        return self._posteriors[node]

    # Without this, Python would iterate by asking for result[0].
    __iter__ = None

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise each entry of each node, leaving out auxiliary nodes and your own.

        Parameters
        ----------
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper`. A `Variance` is reported as a variance.

        Examples
        --------
        >>> from spvmp import toolkit as tk
        >>> list(tk.Graph([tk.GaussianPrior(tk.Coefficients("beta", 2), 0, 1)]).run().parameters().index)
        ['beta[0]', 'beta[1]']
        """
        level, rows = check_level(level), {}
        for name, posterior in self._main().items():
            shape = np.shape(posterior.mean)
            table = np.column_stack(
                [np.ravel(posterior.mean), np.ravel(posterior.sd), posterior._interval(level)]
            )
            for place, row in zip(np.ndindex(shape), table, strict=True):
                if list(place) == sorted(place):  # one triangle of a matrix
                    rows[f"{name}{list(place) or ''}"] = row
        return pd.DataFrame.from_dict(rows, orient="index", columns=list(SUMMARIES))

    def draws(self, n: int, seed: Any = None) -> dict[str, Array]:
        """Draw the nodes in `parameters` jointly.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        dict
            An array for each node's name, with the draws along its first axis.

        Examples
        --------
        >>> from spvmp import toolkit as tk
        >>> tk.Graph([tk.GaussianPrior(tk.Coefficients("beta", 2), 0, 1)]).run().draws(5)["beta"].shape
        (5, 2)
        """
        main, rng = self._main(), generator(seed)
        rows = posteriors.table_rows(check_draws(n, sum(np.size(each.mean) for each in main.values())), rng)
        return {name: posterior._draws(rows, rng) for name, posterior in main.items()}

    def __repr__(self) -> str:
        method = "mean field" if self._outcome.integral is None else "integrated"
        verdict = "converged" if self.converged else "NOT converged"
        return f"Result({method}, {verdict}, bound {self.elbo[-1]:.2f}, nodes: {', '.join(self._nodes)})"

    def _main(self) -> dict[str, posteriors.NodePosterior]:
        return {node.name: posterior for node, posterior in self._posteriors.items() if _is_main(node)}

    def _posterior(self, node: Any) -> Any:
        mixture, own = self._outcome.mixture, self._outcome.state.q[self._ports[node].node]
        if isinstance(node, Node):
            return own.distribution
        if isinstance(node, Coefficients):
            return posteriors.CoefficientsPosterior(mixture.weights, mixture.components[node], mixture.labels)
        is_scalar = isinstance(node, Variance) and node.is_scalar
        if self._outcome.integral is not None:
            table = mixture.draws[node]
            return posteriors.IntegratedPosterior(table[:, 0, 0] if is_scalar else table)
        if isinstance(node, Variance):
            return posteriors.InverseWishartPosterior(own, is_scalar)
        return posteriors.LogNormalPosterior(own)


def _is_main(node: Any) -> bool:
    """Whether the integrated method reports on the node."""
    return not (isinstance(node, Node) or (isinstance(node, Variance) and node.auxiliary))
