"""Faults in a graph that show before it is run."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spvmp.arguments import brief, check_flag
from spvmp.errors import SpvmpError
from spvmp.fragments.base import Factor
from spvmp.toolkit.extension import Fragment, Node
from spvmp.toolkit.likelihoods import GaussianLikelihood, Likelihood
from spvmp.toolkit.nodes import Coefficients, KnownVariance
from spvmp.toolkit.own_fragments import label
from spvmp.toolkit.ports import PORTS
from spvmp.toolkit.priors import GaussianPenalization, GaussianPrior


def checked_fragments(given: Any) -> tuple[Any, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else ()
    if not listed:
        raise SpvmpError(f"Graph takes a list of one or more fragments, not {brief(given)}.")
    for place, fragment in enumerate(listed):
        if not isinstance(fragment, Factor | Fragment):
            hint = (
                "Unpack it with *" if isinstance(fragment, list) else "Yours must subclass toolkit.Fragment"
            )
            raise SpvmpError(f"Item {place} of the graph is {brief(fragment)}, not a fragment. {hint}.")
        _check_nodes(fragment)
        if isinstance(fragment, Fragment):
            _check_own(fragment)
    counts = Counter(map(id, listed))
    if twice := [fragment for fragment in listed if counts[id(fragment)] > 1]:
        raise SpvmpError(f"{label(twice[0])} is in the graph more than once.")
    return listed


def checked_nodes(fragments: Sequence[Any]) -> tuple[Any, ...]:
    nodes = tuple(dict.fromkeys(node for fragment in fragments for node in fragment.nodes))
    names = Counter(node.name for node in nodes if not isinstance(node, KnownVariance))
    name, count = names.most_common(1)[0]
    if count > 1:
        raise SpvmpError(
            f"{count} different nodes are named {name!r}. To share a node, pass the same object to each "
            "fragment. Otherwise give each its own name."
        )
    return nodes


def without_priors(fragments: Sequence[Any], nodes: Sequence[Any]) -> list[str]:
    """The unknowns to which no fragment gives a distribution. Any of the user's own fragments may."""
    bare = {
        node: np.ones(node.size if isinstance(node, Coefficients) else 1, bool)
        for node in nodes
        if not isinstance(node, KnownVariance)
    }
    for fragment in fragments:
        if isinstance(fragment, Fragment):
            for node in fragment.nodes:
                bare[node][:] = False
        elif not isinstance(fragment, GaussianLikelihood | Likelihood):
            has_columns = isinstance(fragment, GaussianPrior | GaussianPenalization)
            bare[fragment.nodes[0]][fragment.columns if has_columns else slice(None)] = False
    return [
        name
        for node, lacking in bare.items()
        for name in ([node.name] if lacking.all() else [f"{node.name}[{k}]" for k in np.flatnonzero(lacking)])
    ]


def _check_nodes(fragment: Any) -> None:
    nodes = getattr(fragment, "nodes", None)
    if not isinstance(nodes, tuple | list) or not nodes:
        raise SpvmpError(f"{fragment.name} must set `nodes` to a list of the nodes that it involves.")
    for node in nodes:
        if not isinstance(node, (*PORTS, KnownVariance)):
            raise SpvmpError(f"{fragment.name} lists {brief(node)} in its `nodes`, but that is not a node.")
        if isinstance(node, Node) and not (hasattr(node, "name") and hasattr(node, "guess")):
            raise SpvmpError(f"{type(node).__name__}.__init__ must call super().__init__(name, guess=...).")
    if len(set(nodes)) < len(nodes):
        raise SpvmpError(f"{label(fragment)} is joined to the same node twice.")


def _check_own(fragment: Fragment) -> None:
    check_flag(f"{label(fragment)}: conjugate", fragment.conjugate)
    # Starting both at zero could leave a product of the two at a saddle point, and look converged.
    unknown = [node.name for node in fragment.nodes if isinstance(node, Coefficients) and node.guess is None]
    if len(unknown) > 1:
        raise SpvmpError(
            f"{label(fragment)} needs a first posterior of one of {unknown[0]!r} and {unknown[1]!r} to "
            "compute the other's. Give all its Coefficients nodes but one a guess=."
        )
