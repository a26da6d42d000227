"""A user's node, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.fragments import base
from spvmp.toolkit import inputs
from spvmp.toolkit.extension import Node


@dataclass(frozen=True)
class NaturalMessage:
    """exp(Σ_k η_k · T_k), for any statistics T."""

    natural: tuple[Array, ...]

    def __add__(self, other: "NaturalMessage") -> "NaturalMessage":
        return NaturalMessage(tuple(map(np.add, self.natural, other.natural)))

    def __mul__(self, factor: float) -> "NaturalMessage":
        return NaturalMessage(tuple(factor * each for each in self.natural))


@dataclass(frozen=True)
class OwnPosterior:
    """`distribution` is the object that the user's node made of `natural`."""

    natural: tuple[Array, ...]
    distribution: Any
    statistics: tuple[Array, ...]
    entropy: float

    def expect(self, message: NaturalMessage) -> float:
        """The expected log of a message."""
        return float(sum(map(np.vdot, message.natural, self.statistics)))

    def shift_from(self, other: "OwnPosterior") -> Array:
        """Relative changes, since nothing is known of the statistics' scales."""
        now, before = (np.concatenate(each.statistics, axis=None) for each in (self, other))
        return (now - before) / (np.abs(now) + np.abs(before) + np.finfo(float).tiny)


class OwnNode(base.Node):
    def __init__(self, node: Node) -> None:
        self.node, self.name = node, node.name

    def start(self) -> OwnPosterior:
        return self._made(self.node.guess, "its guess")

    def posterior(self, message: NaturalMessage) -> OwnPosterior:
        return self._made(message.natural, "the sum of its messages")

    def _made(self, natural: tuple[Array, ...], source: str) -> OwnPosterior:
        improper = f"{self.node!r} makes no proper distribution of {source}"
        try:
            distribution = self.node.posterior(*(each.copy()[()] for each in natural))
        except (ValueError, OverflowError) as error:
            raise LinAlgError(f"{improper} ({error})") from error
        statistics, entropy = self._read(distribution)
        if not np.isfinite(np.concatenate([[entropy], *statistics], axis=None)).all():
            raise LinAlgError(improper)
        return OwnPosterior(natural, distribution, statistics, entropy)

    def _read(self, distribution: Any) -> tuple[tuple[Array, ...], float]:
        what, shapes = f"The posterior of {self.node!r}", [each.shape for each in self.node.guess]
        given = getattr(distribution, "statistics", None)
        listed = given if isinstance(given, tuple | list) else ()
        statistics = tuple(inputs.numbers(f"{what}: statistics", each) for each in listed)
        if [each.shape for each in statistics] != shapes:
            raise SpvmpError(
                f"{what} must have `statistics`, a tuple with the shapes of the guess, {shapes}."
            )
        entropy = inputs.numbers(f"{what}: entropy", getattr(distribution, "entropy", None))
        if entropy.size != 1:
            raise SpvmpError(f"{what} must have one `entropy`, summed over its entries.")
        return statistics, entropy.item()
