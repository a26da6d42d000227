"""The likelihood fragment of any family: y_i ~ p(η_i), with η = Cθ + offset.

From the mean m and variance v of each η_i, the family gives E ℓ, E ℓ' and w = -E ℓ''. The message to
the coefficients is (C'h, -C'WC / 2), with h = E ℓ' + w (m - offset). This is the non-conjugate message
of Knowles and Minka (2011). With K predictors, m and h are K-vectors, and v and w are K x K matrices.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.distributions.normal import NormalMessage
from spvmp.distributions.quadrature import Expected, Given, Rule
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.fragments.base import Expansion, Messages, Node, NonConjugateFragment, Posteriors
from spvmp.fragments.likelihoods.observations import Observations, RowSource, Totals
from spvmp.fragments.nodes import Coefficients, Positive
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.kernels.threads import in_threads, spans

# Small enough that a chunk's quadrature stays in the cache.
CHUNK_ROWS = 8192
# A predictor must stay this many standard deviations inside the range that its link allows.
_EDGE_SDS = 2.0
# g² stands for a parameter's curvature. On a row that it fits this badly the curvature grows only as g does.
_STEEP = 10.0


@dataclass(frozen=True)
class LikelihoodSums:
    """What rows contribute: Σ E ℓ, the cross-products, and Σ E g and Σ E g² for each parameter in turn."""

    value: float
    products: CrossProducts
    parameters: Array

    def __add__(self, other: "LikelihoodSums") -> "LikelihoodSums":
        products = self.products + other.products
        return LikelihoodSums(self.value + other.value, products, self.parameters + other.parameters)


class Likelihood(NonConjugateFragment):
    """`parameters` has a node for each of the family's that is one number.

    The others are `predicted`: it maps their names, in the predictors' order, to first guesses. `classic`
    chooses the bounds of Wand (2017).
    """

    def __init__(
        self,
        family: Family,
        coefficients: Coefficients,
        parameters: Mapping[str, Positive],
        data: RowSource,
        classic: bool = False,
        predicted: Mapping[str, float] | None = None,
    ) -> None:
        self.family, self.coefficients, self.parameters, self.data = family, coefficients, parameters, data
        self.nodes, self.n_rows, self.predicted = (
            (coefficients, *parameters.values()),
            len(data),
            predicted or {},
        )
        self.rule: Rule = family.classic_expectations if classic else family.expectations
        if predicted:
            self.rule = partial(family.joint_expectations, predicted=predicted, classic=classic)
        self._log_constant: float | None = None

    @property
    def name(self) -> str:
        return f"{type(self.family).__name__}Likelihood"

    def first_messages(self) -> Messages:
        products = self.data.total(sum_near_data, self.family, self._guesses, list(self.predicted))
        stay = {
            node: LogNormalMessage.through(node.start().mean, 0, len(self.data))
            for node in self.parameters.values()
        }
        return {self.coefficients: NormalMessage(products), **stay}

    def expand(self, q: Posteriors, sent: Messages) -> Expansion:
        given = self.given(q)
        sums = self._sums(q[self.coefficients].gaussian, given, sent[self.coefficients])
        value = sums.value
        messages: dict[Node, object] = {self.coefficients: NormalMessage(sums.products)}
        for node, (slope, information) in zip(
            self.parameters.values(), sums.parameters.reshape(-1, 2), strict=True
        ):
            messages[node] = LogNormalMessage.through(q[node].mean, slope, information)
            value -= information * q[node].variance / 2  # the expectation over the parameter, to second order
        return Expansion(value, messages)

    def warnings(self, q: Posteriors) -> list[str]:
        given = self.given(q)
        self._check_edges(q[self.coefficients].gaussian)
        if self.predicted:
            arguments = self.family, given, self._guesses, list(self.predicted), q[self.coefficients].gaussian
            exact = self.data.total(_count_noiseless, *arguments)
        else:
            exact = self.family.is_noiseless(given, self._guesses)
        return [
            f"The model fits {f'{exact:,}' if self.predicted else 'most'} rows exactly, to rounding error, "
            "so their intervals only reflect that rounding. Check for a response that is constant in some "
            "level or range, or a predictor that is a copy of it."
        ] * bool(exact)

    def _check_edges(self, gaussian: StructuredGaussian) -> None:
        edges = self.family.edges
        if np.isfinite(edges).any() and (count := self.data.total(_count_at_edges, edges, gaussian)):
            raise SpvmpError(
                f"Under the {self.family.link.name} link, the fit of {count:,} row{'s' * (count > 1)} "
                f"reaches the edge of what the {self.family.name} family allows for a mean, so its "
                "intervals would be wrong. Use the family's default link, which has no edge."
            )

    def given(self, q: Posteriors) -> dict[str, Any]:
        return {
            name: self.family.parameter(name).link.inverse(q[node].mean)
            for name, node in self.parameters.items()
        }

    @property
    def _guesses(self) -> dict[str, Any]:
        return {**self.given({node: node.start() for node in self.parameters.values()}), **self.predicted}

    def _sums(self, gaussian: StructuredGaussian, given: Given, sent: NormalMessage) -> LikelihoodSums:
        return self._total(given, _sum_at, self.rule, gaussian, given)

    def _total(
        self, given: Given, function: Callable[..., LikelihoodSums], *arguments: Any
    ) -> LikelihoodSums:
        """One pass, which also sums the log constant unless that is known already."""
        if self.predicted:  # whose rule includes it
            return self.data.total(function, *arguments)
        if self._log_constant is None or given:
            sums, constant = self.data.total(_with_log_constant, self.family, given, function, *arguments)
            self._log_constant = constant
        else:
            sums, constant = self.data.total(function, *arguments), self._log_constant
        return LikelihoodSums(sums.value + constant, sums.products, sums.parameters)


def sum_near_data(data: Observations, family: Family, given: Given, predicted: list[str]) -> CrossProducts:
    """The first predictor is drawn to each response, and any other to its parameter's guess."""
    y, known, offset = (
        data.response,
        {**given, **data.known()},
        np.asarray(data.offsets)[0] if predicted else data.offsets,
    )
    (target, w), counts = family.first_site(y, offset, known), data.weigh(np.ones(len(y)))
    w, h = counts * w, counts * w * (target - offset)
    if predicted:
        guesses = np.array([[family.parameter(name).link.apply(given[name])] for name in predicted])
        h = np.vstack([h, counts * (guesses - np.asarray(data.offsets)[1:])])
        w = np.eye(len(h))[:, :, None] * np.array([w, *[counts] * len(predicted)])
    return data.rows.cross_products(w, h)


def _count_at_edges(data: Observations, edges: tuple[float, float], gaussian: StructuredGaussian) -> int:
    means, variances = data.first.moments(gaussian)
    means = means + (data.offsets if data.rows is data.first else np.asarray(data.offsets)[0])
    reach = _EDGE_SDS * np.sqrt(variances)
    return int(np.count_nonzero((means - reach < edges[0]) | (means + reach > edges[1])))


def _count_noiseless(
    data: Observations,
    family: Family,
    given: Given,
    guesses: Given,
    predicted: list[str],
    gaussian: StructuredGaussian,
) -> int:
    links = zip(predicted, (data.moments(gaussian)[0] + data.offsets)[1:], strict=True)
    by_row = {name: family.parameter(name).link.inverse(link) for name, link in links}
    return int(np.broadcast_to(family.is_noiseless({**given, **by_row}, guesses), len(data)).sum())


def _sum_at(data: Observations, rule: Rule, gaussian: StructuredGaussian, given: Given) -> LikelihoodSums:
    return sum_rows(rule, data, *data.moments(gaussian), given)


def _with_log_constant(
    data: Observations, family: Family, given: Given, function: Callable[..., Any], *arguments: Any
) -> Totals:
    each = family.log_constant(data.response, {**given, **data.known()})
    return Totals((function(data, *arguments), float(data.weigh(np.broadcast_to(each, len(data))).sum())))


def sum_rows(rule: Rule, data: Observations, means: Array, variances: Array, given: Given) -> LikelihoodSums:
    """One pass over the rows, given the moments of Cθ."""
    predictors, sites = means + data.offsets, Sites(data, means)

    def some_rows(rows: slice) -> Array:
        known = {**given, **data.known(rows)}
        return sites.record(
            rows, rule(data.response[rows], predictors[..., rows], variances[..., rows], known)
        )

    return sites.sums(in_threads(some_rows, spans(len(data), CHUNK_ROWS)))


class Sites:
    """Collects each row's (w, h), a chunk at a time."""

    def __init__(self, data: Observations, means: Array) -> None:
        self.data, self.means = data, means
        self.w, self.h = np.empty(means.shape[:-1] + means.shape), np.empty(means.shape)

    def record(self, rows: slice | Array, expected: Expected) -> Array:
        """Returns the chunk's totals of everything else."""
        weigh, pull = self.data.weigh, expected.w * self.means[..., rows]
        self.w[..., rows] = weigh(expected.w, rows)
        self.h[..., rows] = weigh(expected.slope + (pull if pull.ndim == 1 else pull.sum(axis=1)), rows)
        parameters = list(expected.parameters)
        for k in range(1, len(parameters), 2):
            if parameters[k].max(initial=0) > _STEEP**2:
                parameters[k] = np.minimum(parameters[k], 2 * np.sqrt(parameters[k]) + _STEEP * (_STEEP - 2))
        return np.array([weigh(each, rows).sum() for each in (expected.value, *parameters)])

    def sums(self, chunk_totals: list[Array]) -> LikelihoodSums:
        totals = sum(chunk_totals[1:], chunk_totals[0])
        return LikelihoodSums(float(totals[0]), self.data.rows.cross_products(self.w, self.h), totals[1:])
