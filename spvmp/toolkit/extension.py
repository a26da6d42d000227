"""What to subclass for a fragment or a node of your own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from spvmp.errors import SpvmpError
from spvmp.toolkit import inputs


class Fragment(ABC):
    """A factor f of the joint density. Set `nodes` to those that it involves, and write two methods.

    Both are given `q`, which maps each of those nodes to what is now believed of it:

        node           statistics T         q[node] has
        Coefficients   θ, θθ'               mean, covariance
        Variance       log det X, X⁻¹       mean_log_det, mean_inverse
        Positive       log x, (log x)²      mean_log, variance_log

    If log f is not linear in each node's statistics, set `conjugate = False`. The engine then shortens
    any step that would lower the bound.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> class SumIsOne(tk.Fragment):  # to within a standard deviation of 0.01
    ...     def __init__(self, theta):
    ...         self.nodes = [theta]
    ...     def message(self, node, q):
    ...         return np.full(node.size, 1e4), np.full((node.size, node.size), -1e4 / 2)
    ...     def expected_log_factor(self, q):
    ...         theta = q[self.nodes[0]]
    ...         return -1e4 / 2 * ((theta.mean.sum() - 1) ** 2 + theta.covariance.sum())
    >>> shares = tk.Coefficients("shares", 2)
    >>> graph = tk.Graph([tk.GaussianPrior(shares, [0.5, 0.1], 1), SumIsOne(shares)])
    >>> graph.run()[shares].mean.round(3).tolist()
    [0.7, 0.3]
    """

    nodes: Sequence[Any]
    conjugate = True

    @cached_property
    def name(self) -> str:
        """The label in drawings and refusals. You may assign another."""
        return type(self).__name__

    @abstractmethod
    def message(self, node: Any, q: Mapping[Any, Any]) -> tuple[Any, ...]:
        """The natural parameters of the message to `node`: one array for each of its statistics.

        They are the gradient of `expected_log_factor` with respect to the node's E T. For a conjugate
        fragment, that is whatever multiplies T in log f, averaged over the other nodes.

        Parameters
        ----------
        node : node
            One of `nodes`.
        q : mapping
            What is now believed of each node.

        Returns
        -------
        tuple
            The natural parameters. A vector may stand for a diagonal matrix.
        """

    @abstractmethod
    def expected_log_factor(self, q: Mapping[Any, Any]) -> float:
        """E log f, this fragment's term of the lower bound.

        Parameters
        ----------
        q : mapping
            What is now believed of each node.

        Returns
        -------
        float
            Its constants matter only to `Result.elbo`.
        """


class Node(ABC):
    """An unknown whose posterior is in an exponential family of your choice.

    Parameters
    ----------
    name : str
        A name that no other node of the graph has.
    guess : tuple
        The natural parameters of a first posterior. Messages must have their shapes.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> class Exponential(spvmp.toolkit.Node):  # its one statistic is x
    ...     def posterior(self, natural):
    ...         mean = -1 / natural
    ...         return SimpleNamespace(statistics=(mean,), entropy=1 + np.log(mean))
    >>> Exponential("wait", guess=(-1,))
    Exponential('wait')
    """

    def __init__(self, name: str, *, guess: tuple[Any, ...]) -> None:
        self.name = inputs.node_name(name)
        if not isinstance(guess, tuple) or not guess:
            raise SpvmpError(
                f"{self!r}: guess must be a tuple of natural parameters, one for each statistic."
            )
        self.guess = tuple(inputs.finite(f"{self!r}: guess", each) for each in guess)

    @abstractmethod
    def posterior(self, *natural: Any) -> Any:
        """The distribution with these natural parameters, as fragments will find it in `q[node]`.

        Parameters
        ----------
        *natural : array
            One for each statistic.

        Returns
        -------
        object
            Anything with `statistics`, the tuple of each E T, and a total `entropy`. Where there is no such
            distribution, raise `ValueError` or let either be NaN.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"
