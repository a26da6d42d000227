"""The engine's likelihood fragments, made from a response and a dense or sparse matrix."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from spvmp.arguments import check_choice, check_flag
from spvmp.arrays import Array
from spvmp.distributions.normal import NormalMessage
from spvmp.errors import SpvmpError
from spvmp.families import Family, Gaussian, Ordinal, linked, resolve
from spvmp.fragments import gaussian_likelihood
from spvmp.fragments.base import Messages, Posteriors
from spvmp.fragments.likelihoods import general
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.fragments.likelihoods.ordinal import near_categories
from spvmp.linalg.sparse.joint_rows import JointRows
from spvmp.linalg.sparse.rows import arrange
from spvmp.linalg.sparse.sparse_rows import SparseRows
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


class CategoryLikelihood(general.Likelihood, ReleasedLikelihood):
    """The likelihood of a response that is one of K + 1 categories.

    Parameters
    ----------
    family : {"ordinal", "categorical"}
        For "ordinal", θ[columns] holds the coefficients of `matrix`, which needs no intercept, and then the
        K thresholds. For "categorical" it holds those of each category after the first, in turn.
    coefficients, y, matrix, columns, weights
        As in `GaussianLikelihood`. y is each row's category, from 0 to K, and all must occur.
    link : str, optional
        As in `spvmp.fit`.

    Examples
    --------
    >>> from spvmp import toolkit as tk
    >>> theta = tk.Coefficients("slope and two thresholds", 3)
    >>> ratings = tk.CategoryLikelihood("ordinal", theta, [0, 1, 0, 2, 1, 2], np.arange(6)[:, None])
    """

    def __init__(
        self,
        family: str,
        coefficients: Coefficients,
        y: Any,
        matrix: Any,
        *,
        columns: Any = None,
        weights: Any = None,
        link: str | None = None,
    ) -> None:
        what = opening(self, "coefficients", coefficients, Coefficients)
        chosen = linked(resolve(check_choice(f"{what}: family", family, ["ordinal", "categorical"])), link)
        matrix = matrix if sparse.issparse(matrix) else inputs.finite(f"{what}: matrix", matrix)
        width = matrix.shape[-1] if matrix.ndim else 0
        data = _observations(what, Coefficients("one predictor", width), y, matrix, None, 0, weights)
        y, (levels, codes) = data.response, np.unique(data.response, return_inverse=True)
        counts = np.bincount(codes, data.weights)
        if len(levels) < 2 or (y != codes).any() or not counts.all():
            raise SpvmpError(f"{what}: y must number two or more categories 0, 1, 2 and so on, with no gap.")
        chosen = chosen.with_outcomes(list(range(len(levels))), counts)
        parts = _category_matrices(chosen, sparse.csr_array(matrix), len(levels) - 1)
        columns = inputs.neighbouring(f"{what}: columns", columns, coefficients.size)
        own = chosen.row_predictors(y)

        def combine(shares: Array) -> SparseRows:
            shares = shares if own is None else np.tensordot(shares, own, 1)
            pairs = zip(parts, shares, strict=True)
            total = sum(part.multiply(np.reshape(share, (-1, 1))) for part, share in pairs)
            return inputs.design_rows(f"{what}: matrix, laid out for every category,", total, len(y), columns)

        layout, units = coefficients.layout, np.ones(len(parts if own is None else own))
        rows = JointRows(layout, combine, list(units)) if len(parts) > 1 else arrange(layout, combine(units))
        guesses = {each.name: each.median for each in chosen.declared}
        offsets = np.zeros((len(units), len(y))) if guesses else 0.0
        super().__init__(chosen, coefficients, {}, replace(data, rows=rows, offsets=offsets), False, guesses)

    def warnings(self, q: Posteriors) -> list[str]:
        """Categories have no noise that could run out."""
        return []

    def first_messages(self) -> Messages:
        if not (isinstance(self.family, Ordinal) and self.predicted):
            return super().first_messages()
        return {self.coefficients: NormalMessage(self.data.total(near_categories, self.family))}


def _category_matrices(family: Family, matrix: Any, count: int) -> list[Any]:
    """Each predictor's matrix. Ordered categories' are measured from the first threshold."""
    each, ones = np.eye(count)[:, None], np.ones((matrix.shape[0], 1))
    if not isinstance(family, Ordinal):
        return [sparse.kron(place, matrix, "csr") for place in each]
    later = [sparse.hstack([0 * matrix, ones * (place - each[0])], "csr") for place in each[1:]]
    return [sparse.hstack([matrix, ones * -each[0]], "csr"), *later]


def _parameters(what: str, family: Family, given: dict[str, Any]) -> dict[str, Positive]:
    if type(family) is Gaussian or family.needs_all_rows:
        raise SpvmpError(
            f"{what} does not cover the {family.name} family. For a normal response use "
            "GaussianLikelihood. A quantile is fitted in two stages, which only a formula sets up."
        )
    if family.categories:
        raise SpvmpError(f"{what} does not cover the {family.name} family. Use CategoryLikelihood.")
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
