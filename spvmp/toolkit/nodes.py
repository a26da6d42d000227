"""The engine's nodes, made from a name and a size."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arguments import check_count, check_flag
from spvmp.distributions.inverse_wishart import VarianceMoments
from spvmp.distributions.normal import Normal
from spvmp.errors import SpvmpError
from spvmp.fragments import nodes
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.toolkit import inputs
from spvmp.toolkit.released import ReleasedCoefficients, ReleasedParameter

# Covariances are dense, and one of this size takes 200 MB.
_MOST_COEFFICIENTS = 5000
_MOST_VARIANCES = 1000
# A guess is treated as all but known.
GUESS_PRECISION = 1e8


@contextmanager
def blamed(name: str, hint: str) -> Iterator[None]:
    """Name the node in a `LinAlgError`. It stays one, as the engine uses that to reject a step."""
    try:
        yield
    except ValueError:
        raise LinAlgError(f"the messages to {name!r} add up to no proper distribution. {hint}") from None


class Coefficients(nodes.Coefficients, ReleasedCoefficients):
    """A vector θ of unknowns, with a normal posterior.

    Parameters
    ----------
    name : str
        A name that no other node of the graph has.
    size : int
        Its length, at most 5,000.
    guess : array, optional
        Where your own fragments start it.

    Examples
    --------
    >>> spvmp.toolkit.Coefficients("beta", 3)
    Coefficients('beta')
    """

    def __init__(self, name: str, size: int, *, guess: Any = None) -> None:
        what = f"Coefficients({inputs.node_name(name)!r})"
        self.size = _size(what, size, _MOST_COEFFICIENTS)
        self.guess = None if guess is None else inputs.vector(f"{what}: guess", guess, self.size)
        super().__init__(name, Layout(np.eye(self.size)))

    def updated(self, earlier: Any, message: Any) -> Any:
        with blamed(self.name, "Each coefficient needs a prior or data, and no variance may fall to zero"):
            return super().updated(earlier, message)

    def start(self) -> Normal:
        mean = np.zeros(self.size) if self.guess is None else self.guess
        log_det = -self.size * np.log(GUESS_PRECISION)
        return Normal(
            StructuredGaussian(self.layout, mean, np.eye(self.size) / GUESS_PRECISION, log_det=log_det)
        )


class Variance(nodes.Variance, ReleasedParameter):
    """A variance or a covariance matrix. Its mean-field posterior is Inverse Wishart.

    Parameters
    ----------
    name : str
        A name that no other node of the graph has.
    size : int, optional
        The side of a matrix.
    diagonal : bool
        Whether the matrix is diagonal, which makes it auxiliary too.
    auxiliary : bool
        If true it is not integrated over, which is faster and loses nothing if it only serves a prior.
    guess : float
        The variance to start from.

    Examples
    --------
    >>> spvmp.toolkit.Variance("Sigma", 2)
    Variance('Sigma')
    """

    def __init__(
        self,
        name: str,
        size: int | None = None,
        *,
        diagonal: bool = False,
        auxiliary: bool = False,
        guess: float = 1.0,
    ) -> None:
        what = f"Variance({inputs.node_name(name)!r})"
        self.is_scalar = size is None
        super().__init__(
            name,
            1 if size is None else _size(what, size, _MOST_VARIANCES),
            guess=inputs.above(f"{what}: guess", guess),
            diagonal=check_flag(f"{what}: diagonal", diagonal),
            auxiliary=check_flag(f"{what}: auxiliary", auxiliary),
        )

    def posterior(self, message: Any) -> Any:
        with blamed(self.name, "A variance needs a prior, such as half_t or InverseWishartPrior"):
            return super().posterior(message)


class Positive(nodes.Positive, ReleasedParameter):
    """A positive number, such as a family's shape. Its mean-field posterior is log-normal.

    Parameters
    ----------
    name : str
        A name that no other node of the graph has.
    guess : float
        The value to start from.

    Examples
    --------
    >>> spvmp.toolkit.Positive("shape", guess=2)
    Positive('shape')
    """

    def __init__(self, name: str, *, guess: float = 1.0) -> None:
        what = f"Positive({inputs.node_name(name)!r})"
        super().__init__(name, guess=inputs.above(f"{what}: guess", guess))

    def posterior(self, message: Any) -> Any:
        with blamed(self.name, "It needs a prior, such as LogNormalPrior"):
            return super().posterior(message)


class KnownVariance(nodes.Variance):
    """A number in a variance's place, which no message moves."""

    def __init__(self, value: float) -> None:
        super().__init__(f"{value:g}", guess=value, auxiliary=True)

    def posterior(self, message: Any) -> Any:
        return self.start()

    def start(self) -> Any:
        return VarianceMoments(np.array([[1 / self.guess]]), np.log(self.guess))


def _size(what: str, given: Any, most: int) -> int:
    size = check_count(f"{what}: size", given)
    if size > most:
        raise SpvmpError(
            f"{what}: size is {size:,}, but a node is dense and holds at most {most:,}. "
            "Formulas have no such limit on group effects."
        )
    return size
