"""The engine's likelihood fragments, made from a response and a dense or sparse matrix."""

from numbers import Real
from typing import Any

import numpy as np

from spvmp.arguments import check_flag
from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.families import Family, Gaussian, linked, resolve
from spvmp.fragments import gaussian_likelihood
from spvmp.fragments.base import Posteriors
from spvmp.fragments.likelihoods import general
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.linalg.sparse.rows import arrange
from spvmp.toolkit import inputs
from spvmp.toolkit.nodes import Coefficients, KnownVariance, Positive, Variance
from spvmp.toolkit.own_fragments import label
from spvmp.toolkit.priors import opening
from spvmp.toolkit.released import ReleasedFragment, ReleasedLikelihood

# When the variance is below this share of the mean of y², rounding moves the residuals' by over 0.1%.
_ACCURATE_SHARE = 1e-9


class GaussianLikelihood(gaussian_likelihood.GaussianLikelihood, ReleasedFragment):
    """The likelihood `y ~ N(matrix @ θ[columns] + offset, variance)`.

    Parameters
    ----------
    coefficients : Coefficients
        The node θ.
    variance : Variance or float
        A node, or a number if it is known.
    y : array
        The responses.
    matrix : array
        The design matrix, dense or SciPy sparse.
    columns : slice, range or int, optional
        The neighbouring coefficients that take part. The default is all.
    offset : float or array
        Added to the linear predictor.
    weights : array, optional
        How many times each row counts.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> mu = tk.Coefficients("mu", 1)
    >>> graph = tk.Graph([tk.GaussianLikelihood(mu, 1, [2, 4], [[1], [1]]), tk.GaussianPrior(mu, 0, 1)])
    >>> graph.run()[mu].mean.round(6).tolist()
    [2.0]
    """

    def __init__(
        self,
        coefficients: Coefficients,
        variance: Variance | float,
        y: Any,
        matrix: Any,
        *,
        columns: Any = None,
        offset: Any = 0,
        weights: Any = None,
    ) -> None:
        what = opening(self, "coefficients", coefficients, Coefficients)
        node: Variance | KnownVariance
        if isinstance(variance, Real):
            node = KnownVariance(inputs.above(f"{what}: variance", variance))
        else:
            node = inputs.node_of_kind(f"{what}: variance, unless it is a number,", variance, Variance)
        if node.size > 1:
            raise SpvmpError(f"{what}: {node.name!r} must be one variance, but has size {node.size}.")
        data = _observations(what, coefficients, y, matrix, columns, offset, weights)
        super().__init__(coefficients, node, gaussian_likelihood.GaussianSums.of(data))

    def warnings(self, q: Posteriors) -> list[str]:
        if _ACCURATE_SHARE * self.sums.squares * q[self.variance].mean_inverse.item() <= self.sums.count:
            return []
        return [
            f"The residuals of {label(self)} are so small beside y that rounding affects the variance and "
            "the bound. If y is far from zero, pass its mean as the offset. Otherwise check that no column "
            "is a copy of it."
        ]


class Likelihood(general.Likelihood, ReleasedLikelihood):
    """The likelihood of any other family, with the linear predictor `matrix @ θ[columns] + offset`.

    Parameters
    ----------
    family : str or LogDensity
        As in `spvmp.fit`, but not "gaussian".
    coefficients, y, matrix, columns, offset, weights
        As in `GaussianLikelihood`.
    trials : array, optional
        The trials of which y counts the successes.
    link : str, optional
        As in `spvmp.fit`.
    classic : bool
        Whether to use the Jaakkola-Jordan or Albert-Chib fragment in place of quadrature.
    **parameters : Positive
        A node for each of the family's parameters, by name. It is the exponential of the parameter's link:
        the odds for a chance such as `zi`, and (p - 1.01) / (1.99 - p) for the Tweedie's power p.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> rate, k = tk.Coefficients("log rate", 1), tk.Positive("k")
    >>> counts = tk.Likelihood("negative_binomial", rate, [0, 7, 2], np.ones((3, 1)), shape=k)
    """

    def __init__(
        self,
        family: str | Family,
        coefficients: Coefficients,
        y: Any,
        matrix: Any,
        *,
        columns: Any = None,
        offset: Any = 0,
        weights: Any = None,
        trials: Any = None,
        link: str | None = None,
        classic: bool = False,
        **parameters: Positive,
    ) -> None:
        chosen, what = (
            linked(resolve(family), link),
            opening(self, "coefficients", coefficients, Coefficients),
        )
        nodes = _parameters(what, chosen, parameters)
        data = _observations(what, coefficients, y, matrix, columns, offset, weights, trials)
        _check_support(what, chosen, data)
        if check_flag(f"{what}: classic", classic) and not chosen.has_classic:
            raise SpvmpError(f"{what}: Wand (2017) has no classic fragment for this family and link.")
        y = chosen.transformed(data.response) / np.mean(data.extras.get("trials", 1))
        chosen = chosen.adapted(float(y.mean()), float(y.std()), list(nodes))
        super().__init__(chosen, coefficients, nodes, data, classic)


def _parameters(what: str, family: Family, given: dict[str, Any]) -> dict[str, Positive]:
    if type(family) is Gaussian or family.needs_all_rows:
        raise SpvmpError(
            f"{what} does not cover the {family.name} family. For a normal response use "
            "GaussianLikelihood. A quantile is fitted in two stages, which only a formula sets up."
        )
    if set(given) != set(family.parameters):
        wanted = " and ".join(f"{name}=Positive(...)" for name in family.parameters) or "no parameter"
        raise SpvmpError(
            f"{what}: the {family.name} family takes {wanted}, but was given {', '.join(given) or 'none'}."
        )
    return {name: inputs.node_of_kind(f"{what}: {name}", given[name], Positive) for name in family.parameters}


def _observations(
    what: str,
    coefficients: Coefficients,
    y: Any,
    matrix: Any,
    columns: Any,
    offset: Any,
    weights: Any,
    trials: Any = None,
) -> Observations:
    y = inputs.finite(f"{what}: y", y)
    if y.ndim != 1 or not y.size:
        raise SpvmpError(f"{what}: y must be a vector of one or more responses, but has shape {y.shape}.")
    columns = inputs.neighbouring(f"{what}: columns", columns, coefficients.size)
    rows = arrange(coefficients.layout, inputs.design_rows(f"{what}: matrix", matrix, len(y), columns))
    offset = inputs.vector(f"{what}: offset", offset, len(y))
    if weights is not None:
        weights = inputs.vector(f"{what}: weights", weights, len(y))
        _refuse_rows(f"{what}: weights must be zero or more", weights, weights < 0)
    if trials is not None:
        trials = inputs.vector(f"{what}: trials", trials, len(y))
        _refuse_rows(f"{what}: trials must be whole numbers", trials, trials != np.floor(trials))
    return Observations(y, rows, offset, weights, {} if trials is None else {"trials": trials})


def _check_support(what: str, family: Family, data: Observations) -> None:
    y = data.response
    _refuse_rows(f"{what}: for the {family.name} family y must be {family.support}", y, family.invalid(y))
    if family.takes_trials:
        most = data.extras.get("trials", 1)
        _refuse_rows(f"{what}: y must not exceed trials, which is 1 unless given", y, y > most)
    elif data.extras:
        raise SpvmpError(f"{what}: the {family.name} family has no trials.")


def _refuse_rows(rule: str, values: Array, wrong: Array) -> None:
    if wrong.any():
        raise SpvmpError(f"{rule}, but row {wrong.argmax()} has {values[wrong.argmax()]:.12g}.")
