"""A factor graph that is wired by hand."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arguments import check_choice, check_flag
from spvmp.compiler import diagnostics
from spvmp.errors import SpvmpError, warn
from spvmp.inference.engine import InferenceResult
from spvmp.inference.vmp import graph
from spvmp.linalg.kernels.threads import blas
from spvmp.toolkit import running, wiring
from spvmp.toolkit.checking import check_messages
from spvmp.toolkit.extension import Fragment
from spvmp.toolkit.own_fragments import Conjugate, NonConjugate, Translator, label
from spvmp.toolkit.ports import PORTS
from spvmp.toolkit.result import Result

_MOST_LISTED = 8


class Graph:
    """A factor graph. Print it, or draw it with `spvmp.plot_graph`.

    Parameters
    ----------
    fragments : iterable
        Its factors. Those that are given the same node share that unknown.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> u, spread = tk.Coefficients("u", 10), tk.Variance("spread")
    >>> print(tk.Graph([tk.GaussianPenalization(u, spread), tk.InverseWishartPrior(spread, 4, 1)]))
    GaussianPenalization(u, spread)
    InverseWishartPrior(spread)
    """

    def __init__(self, fragments: Iterable[Any]) -> None:
        self._fragments = wiring.checked_fragments(fragments)
        self._nodes = wiring.checked_nodes(self._fragments)
        self._ports = {
            node: port(node) for node in self._nodes for kind, port in PORTS.items() if isinstance(node, kind)
        }
        self._engine = graph.Graph(map(self._translated, self._fragments))
        self._own = [each for each in self._engine.fragments if isinstance(each, Translator)]

    @property
    def fragments(self) -> tuple[Any, ...]:
        """The factors, in the order given."""
        return self._fragments

    @property
    def nodes(self) -> tuple[Any, ...]:
        """The unknowns, in the order in which the fragments first name them."""
        return self._nodes

    def run(self, method: str = "integrated", *, check: bool = True) -> Result:
        """Pass messages to convergence.

        Parameters
        ----------
        method : {"integrated", "mean_field"}
            Whether then to integrate over the `Variance` and `Positive` nodes.
        check : bool
            Whether to test the messages of your own fragments against their terms of the bound.

        Returns
        -------
        Result
            The nodes' posteriors.

        Examples
        --------
        >>> from spvmp import toolkit as tk
        >>> tk.Graph([tk.GaussianPrior(tk.Coefficients("beta", 2), 0, 1)]).run().converged
        True
        """
        check_choice("method", method, ("integrated", "mean_field"))
        check = check_flag("check", check)
        bare = _listed("No fragment gives a prior to", wiring.without_priors(self._fragments, self._nodes))
        try:
            outcome = self._infer(method, check)
        except LinAlgError as error:
            suspects = _listed(
                "Check the signs and sizes of the messages from", [each.label for each in self._own]
            )
            raise SpvmpError(f"The graph cannot be run: {error}. {bare}{suspects}".rstrip()) from None
        if bare:
            warn(f"{bare}A flat one was used, so the posterior may be improper and the bound is arbitrary.")
        if not outcome.converged:
            warn(
                "The graph did not converge, so its posteriors may be wrong. Look for unknowns that the data "
                "hardly tell apart, and give them tighter priors, better guesses or one shared node."
            )
        for warning in diagnostics.warnings(outcome):
            warn(warning)
        return Result(outcome, self._ports)

    def __repr__(self) -> str:
        return "\n".join(map(label, self._fragments))

    def _translated(self, fragment: Any) -> Any:
        if not isinstance(fragment, Fragment):
            return fragment
        return (Conjugate if fragment.conjugate else NonConjugate)(fragment, self._ports)

    def _infer(self, method: str, check: bool) -> InferenceResult:
        with blas.serial(), np.errstate(all="ignore"):
            outcome = running.mean_field(self._engine)
            for fragment in self._own if check else ():
                check_messages(fragment, outcome.state.q)
            return running.integrated(outcome) if method == "integrated" else outcome


def _listed(opening: str, names: list[str]) -> str:
    """A sentence that ends in the names, or nothing if there are none."""
    shown = ", ".join(names[:_MOST_LISTED]) + " and more" * (len(names) > _MOST_LISTED)
    return f"{opening} {shown}. " if names else ""
