"""Where a user's fragment meets each kind of node: plain arrays on one side, the engine on the other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spvmp.arguments import brief
from spvmp.arrays import Array
from spvmp.distributions.inverse_wishart import VarianceMessage, VarianceMoments
from spvmp.distributions.log_normal import LogNormal, LogNormalMessage
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.errors import SpvmpError
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.kernels.blocks import square_root
from spvmp.toolkit import inputs
from spvmp.toolkit.extension import Node
from spvmp.toolkit.nodes import GUESS_PRECISION, Coefficients, Positive, Variance
from spvmp.toolkit.own_nodes import NaturalMessage, OwnNode, OwnPosterior

_LOG_PRECISION = 100.0

Shape = tuple[int, ...]
# The natural parameter that a change tests, and the posterior after a step of any length up to 1.
Nudge = tuple[str, Callable[[float], Any]]


@dataclass(frozen=True)
class CoefficientsBelief:
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class VarianceBelief:
    mean_log_det: float
    mean_inverse: Array | float


@dataclass(frozen=True)
class PositiveBelief:
    mean_log: float
    variance_log: float


class Port(ABC):
    """`node` is the engine's, and `shapes` are those of its natural parameters."""

    # Whether a vector may stand for a diagonal matrix.
    takes_diagonals = True

    def __init__(self, node: Any, shapes: list[Shape]) -> None:
        self.node, self.shapes = node, shapes

    def natural(self, what: str, given: Any) -> list[Array]:
        """What a fragment returned, in exactly the node's shapes."""
        listed = given if isinstance(given, tuple | list) else ()
        arrays = [inputs.numbers(what, each) for each in listed]
        arrays = [*map(self._fitted, arrays, self.shapes), *arrays[len(self.shapes) :]]
        if (shapes := [each.shape for each in arrays]) != self.shapes:
            found = f"has shapes {shapes}" if listed else f"is {brief(given)}"
            raise SpvmpError(
                f"{what} must be a tuple of natural parameters with shapes {self.shapes}, but {found}."
            )
        return arrays

    def _fitted(self, values: Array, shape: Shape) -> Array:
        if values.size == np.prod(shape) == 1:
            return values.reshape(shape)
        return np.diag(values) if self.takes_diagonals and values.shape * 2 == shape != () else values

    @abstractmethod
    def message(self, natural: list[Array]) -> Any:
        """The engine's message with these natural parameters."""

    @abstractmethod
    def belief(self, posterior: Any) -> Any:
        """What a fragment is shown of the engine's posterior."""

    @abstractmethod
    def nudges(self, posterior: Any, rng: np.random.Generator) -> Iterator[Nudge]:
        """Changes to a posterior that between them test the whole of a message."""

    def restraint(self, precision: float) -> Any:
        """A message that holds the node near its start, or None. `precision` serves if there is no guess."""
        return None


class CoefficientsPort(Port):
    def __init__(self, node: Coefficients) -> None:
        super().__init__(node, [(node.size,), (node.size, node.size)])

    def message(self, natural: list[Array]) -> NormalMessage:
        return NormalMessage(CrossProducts(natural[0], -(natural[1] + natural[1].T)))

    def belief(self, posterior: Normal) -> CoefficientsBelief:
        return CoefficientsBelief(read_only(posterior.mean), read_only(posterior.covariance))

    def nudges(self, posterior: Normal, rng: np.random.Generator) -> Iterator[Nudge]:
        gaussian, mean, covariance = posterior.gaussian, posterior.mean, posterior.covariance
        stretch, shift = _stretch(covariance, rng), square_root(covariance) @ rng.standard_normal(len(mean))
        yield "second", lambda step: Normal(replace(gaussian, root_covariance=covariance + step * stretch))
        yield "first", lambda step: Normal(replace(gaussian, mean=mean + step * shift))

    def restraint(self, precision: float) -> NormalMessage:
        precision = precision if self.node.guess is None else GUESS_PRECISION
        return self.message([precision * self.node.start().mean, -precision / 2 * np.eye(self.node.size)])


class VariancePort(Port):
    def __init__(self, node: Variance) -> None:
        super().__init__(node, [(), () if node.is_scalar else (node.size, node.size)])

    def message(self, natural: list[Array]) -> VarianceMessage:
        return VarianceMessage(-2 * float(natural[0]), -np.atleast_2d(natural[1] + natural[1].T))

    def belief(self, posterior: VarianceMoments) -> VarianceBelief:
        inverse = posterior.mean_inverse
        return VarianceBelief(
            posterior.mean_log_det, inverse[0, 0] if self.node.is_scalar else read_only(inverse)
        )

    def nudges(self, posterior: VarianceMoments, rng: np.random.Generator) -> Iterator[Nudge]:
        inverse, log_det = posterior.mean_inverse, posterior.mean_log_det
        stretch = _stretch(inverse, rng)
        stretch = np.diag(stretch.diagonal()) if self.node.diagonal else stretch
        yield "first", lambda step: VarianceMoments(inverse, log_det + step)
        yield "second", lambda step: VarianceMoments(inverse + step * stretch, log_det)


class PositivePort(Port):
    def __init__(self, node: Positive) -> None:
        super().__init__(node, [(), ()])

    def message(self, natural: list[Array]) -> LogNormalMessage:
        return LogNormalMessage(float(natural[0]), -2 * float(natural[1]))

    def belief(self, posterior: LogNormal) -> PositiveBelief:
        return PositiveBelief(posterior.mean, posterior.variance)

    def nudges(self, posterior: LogNormal, rng: np.random.Generator) -> Iterator[Nudge]:
        mean, variance = posterior.mean, posterior.variance
        yield "second", lambda step: LogNormal(mean, variance * (1 + step / 2))
        yield "first", lambda step: LogNormal(mean + step * variance**0.5, variance)

    def restraint(self, precision: float) -> LogNormalMessage:
        return LogNormalMessage.through(self.node.start().mean, 0, _LOG_PRECISION)


class OwnPort(Port):
    takes_diagonals = False

    def __init__(self, node: Node) -> None:
        super().__init__(OwnNode(node), [each.shape for each in node.guess])

    def message(self, natural: list[Array]) -> NaturalMessage:
        return NaturalMessage(tuple(natural))

    def belief(self, posterior: OwnPosterior) -> Any:
        return posterior.distribution

    def nudges(self, posterior: OwnPosterior, rng: np.random.Generator) -> Iterator[Nudge]:
        # Every statistic moves with each natural parameter, so a fault cannot be pinned on one.
        for place, each in enumerate(posterior.natural):
            shares = np.asarray(rng.uniform(0.05, 0.2, each.shape))
            is_square = each.ndim == 2 and each.shape == each.T.shape
            yield (
                "",
                partial(self._scaled, posterior, place, (shares + shares.T) / 2 if is_square else shares),
            )

    def _scaled(self, posterior: OwnPosterior, place: int, shares: Array, step: float) -> OwnPosterior:
        natural = list(posterior.natural)
        natural[place] = natural[place] * (1 + step * shares)
        return self.node.posterior(self.message(natural))


PORTS: dict[type, Callable[[Any], Port]] = {
    Coefficients: CoefficientsPort,
    Variance: VariancePort,
    Positive: PositivePort,
    Node: OwnPort,
}


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def _stretch(matrix: Array, rng: np.random.Generator) -> Array:
    """A random symmetric change that can be added to a positive definite matrix, or taken from it."""
    root, noise = square_root(matrix), rng.standard_normal((len(matrix), len(matrix)))
    noise += noise.T
    return root @ (noise / (3 * np.linalg.norm(noise, 1)) + np.eye(len(matrix)) / 2) @ root.T
