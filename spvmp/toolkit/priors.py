"""The engine's prior and penalization fragments, made from plain numbers and arrays."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from spvmp.errors import SpvmpError
from spvmp.fragments import (
    gaussian_penalization,
    gaussian_prior,
    inverse_wishart_prior,
    iterated_inverse_g_wishart,
    log_normal_prior,
)
from spvmp.fragments.base import Factor
from spvmp.linalg.arrowhead.quadratic import Part
from spvmp.toolkit import inputs
from spvmp.toolkit.nodes import Coefficients, Positive, Variance
from spvmp.toolkit.released import ReleasedFragment


class GaussianPrior(gaussian_prior.GaussianPrior, ReleasedFragment):
    """The prior `θ[columns] ~ N(mean, covariance)`.

    Parameters
    ----------
    coefficients : Coefficients
        The node θ.
    mean : float or array
        The prior mean.
    covariance : float or array
        A matrix. A number or a vector stands for a diagonal one.
    columns : slice, range or int, optional
        The neighbouring coefficients that take part. The default is all.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> beta = tk.Coefficients("beta", 2)
    >>> tk.Graph([tk.GaussianPrior(beta, [1, 2], 9)]).run()[beta].sd.round(6).tolist()
    [3.0, 3.0]
    """

    def __init__(
        self, coefficients: Coefficients, mean: Any, covariance: Any, *, columns: Any = None
    ) -> None:
        what = opening(self, "coefficients", coefficients, Coefficients)
        self.columns = inputs.neighbouring(f"{what}: columns", columns, coefficients.size)
        part = Part(self.columns)
        factor = np.linalg.cholesky(inputs.positive_definite(f"{what}: covariance", covariance, part.width))
        root = solve_triangular(factor, np.eye(part.width), lower=True)
        super().__init__(coefficients, part, inputs.vector(f"{what}: mean", mean, part.width), root)


class GaussianPenalization(gaussian_penalization.GaussianPenalization, ReleasedFragment):
    """The prior under which `θ[columns]` is made of independent N(0, variance) blocks.

    Parameters
    ----------
    coefficients : Coefficients
        The node θ.
    variance : Variance
        Its size is the length of a block.
    columns : slice, range or int, optional
        The neighbouring coefficients that take part. The default is all.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> theta, sigma = tk.Coefficients("theta", 22), tk.Variance("Sigma", 2)
    >>> ten_pairs = tk.GaussianPenalization(theta, sigma, columns=slice(2, 22))
    """

    def __init__(self, coefficients: Coefficients, variance: Variance, *, columns: Any = None) -> None:
        what = opening(self, "coefficients", coefficients, Coefficients)
        inputs.node_of_kind(f"{what}: variance", variance, Variance)
        self.columns = inputs.neighbouring(f"{what}: columns", columns, coefficients.size)
        part = Part(self.columns)
        if part.width % variance.size:
            raise SpvmpError(
                f"{what}: {part.width} columns do not divide into blocks of {variance.size}, "
                f"the size of {variance.name!r}."
            )
        super().__init__(coefficients, part, variance)


class InverseWishartPrior(inverse_wishart_prior.InverseWishartPrior, ReleasedFragment):
    """X ~ Inverse-Wishart(shape, scale). For one variance that is Inverse-Gamma(shape / 2, scale / 2).

    Parameters
    ----------
    variance : Variance
        The node X.
    shape : float
        The degrees of freedom.
    scale : float or array
        A matrix. A number or a vector stands for a diagonal one.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> noise = tk.Variance("noise")
    >>> tk.Graph([tk.InverseWishartPrior(noise, 6, 8)]).run("mean_field")[noise].mean
    2.0
    """

    def __init__(self, variance: Variance, shape: float, scale: Any) -> None:
        what = opening(self, "variance", variance, Variance)
        scale = inputs.positive_definite(f"{what}: scale", scale, variance.size)
        if variance.diagonal and np.triu(scale, 1).any():
            raise SpvmpError(f"{what}: scale must be diagonal, as the node is.")
        super().__init__(variance, _shape(what, shape, variance), scale)


class IteratedInverseGWishart(iterated_inverse_g_wishart.IteratedInverseGWishart, ReleasedFragment):
    """The prior X | Y ~ Inverse-Wishart(shape, Y⁻¹).

    Parameters
    ----------
    variance : Variance
        The node X.
    parent : Variance
        The node Y, of the same size.
    shape : float
        The degrees of freedom.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> noise, a = tk.Variance("noise"), tk.Variance("a", auxiliary=True)
    >>> half_cauchy_25 = [tk.IteratedInverseGWishart(noise, a, 1), tk.InverseWishartPrior(a, 1, 1 / 25**2)]
    """

    def __init__(self, variance: Variance, parent: Variance, shape: float) -> None:
        what = opening(self, "variance", variance, Variance)
        inputs.node_of_kind(f"{what}: parent", parent, Variance)
        if parent.size != variance.size:
            raise SpvmpError(
                f"{what}: the parent {parent.name!r} has size {parent.size}, but must have {variance.size}."
            )
        if variance.diagonal and not parent.diagonal and parent.size > 1:
            raise SpvmpError(f"{what}: the node is diagonal, so its parent {parent.name!r} must be too.")
        super().__init__(variance, parent, _shape(what, shape, variance))


class LogNormalPrior(log_normal_prior.LogNormalPrior, ReleasedFragment):
    """The prior log x ~ N(log median, sd²).

    Parameters
    ----------
    parameter : Positive
        The node x.
    median : float
        The prior median of x.
    sd : float
        The prior standard deviation of log x.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> prior = tk.LogNormalPrior(tk.Positive("shape"), median=5, sd=2)
    """

    def __init__(self, parameter: Positive, median: float, sd: float) -> None:
        what = opening(self, "parameter", parameter, Positive)
        super().__init__(parameter, inputs.above(f"{what}: median", median), inputs.above(f"{what}: sd", sd))


def half_t(variance: Variance, scale: Any, df: float = 1) -> list[Factor]:
    """Make each of a node's standard deviations Half-t(df, scale).

    Parameters
    ----------
    variance : Variance
        The node.
    scale : float or array
        One scale, or one for each standard deviation.
    df : float
        1 is Half-Cauchy. On a matrix, 2 is Huang and Wand's prior, under which each correlation is uniform.

    Returns
    -------
    list
        Two fragments, joined by a new auxiliary node.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> [fragment.name for fragment in tk.half_t(tk.Variance("noise"), scale=25)]
    ['IteratedInverseGWishart', 'InverseWishartPrior']
    """
    what = f"half_t on {inputs.node_of_kind('half_t: variance', variance, Variance).name!r}"
    scales, df = inputs.vector(f"{what}: scale", scale, variance.size), inputs.above(f"{what}: df", df)
    inputs.above(f"{what}: scale", float(scales.min()))
    size = None if variance.is_scalar else variance.size
    parent = Variance(f"scale of {variance.name}", size, diagonal=True)
    return [
        IteratedInverseGWishart(variance, parent, df + _least_shape(variance)),
        InverseWishartPrior(parent, 1, 1 / (df * scales**2)),
    ]


def opening(fragment: Factor, argument: str, node: Any, kind: type[Any]) -> str:
    """Check a fragment's first node, and return the words that open its refusals."""
    name = type(fragment).__name__
    return f"{name} on {inputs.node_of_kind(f'{name}: {argument}', node, kind).name!r}"


def _least_shape(variance: Variance) -> int:
    return 0 if variance.diagonal else variance.size - 1


def _shape(what: str, given: Any, variance: Variance) -> float:
    return inputs.above(f"{what}: shape", given, _least_shape(variance))
