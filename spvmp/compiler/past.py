"""What a fit keeps of its rows so that it can take more: sums by coefficient, and never a row."""

from dataclasses import dataclass, replace
from typing import Any

from spvmp.arrays import Array
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.pseudo_observations import PseudoObservations, can_pool, pool
from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.distributions.normal import NormalMessage
from spvmp.fragments.base import Factor
from spvmp.fragments.frozen_message import FrozenMessage
from spvmp.fragments.gaussian_likelihood import GaussianLikelihood, GaussianSums
from spvmp.fragments.likelihoods.general import Likelihood
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.inference.vmp.graph import State
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.moving import move
from spvmp.linalg.arrowhead.quadratic import CrossProducts


@dataclass(frozen=True)
class SufficientStatistics:
    """Those of a conjugate likelihood."""

    sums: GaussianSums

    def moved(self, old: Layout, new: Layout) -> "SufficientStatistics":
        return SufficientStatistics(replace(self.sums, products=move(self.sums.products, old, new)))

    def join(self, likelihood: Any) -> list[Factor]:
        """The fragments for these rows together with those of a likelihood."""
        return [GaussianLikelihood(likelihood.coefficients, likelihood.variance, self.sums + likelihood.sums)]


@dataclass(frozen=True)
class FrozenSites:
    """The last messages of a non-conjugate likelihood, and the constant in its term of the bound.

    `products` went to the coefficients, and was made at `point`. If `pooled` rows take over part of it,
    `made_at` is the latest posterior in full.
    """

    products: CrossProducts
    parameters: dict[str, LogNormalMessage]
    log_constant: float
    point: ExpansionPoint
    made_at: StructuredGaussian | None = None
    pooled: PseudoObservations | None = None

    def __add__(self, other: "FrozenSites") -> "FrozenSites":
        return replace(
            self,
            products=self.products + other.products,
            parameters={name: message + other.parameters[name] for name, message in self.parameters.items()},
            log_constant=self.log_constant + other.log_constant,
            point=self.point + other.point,
        )

    def moved(self, old: Layout, new: Layout) -> "FrozenSites":
        return replace(self, products=move(self.products, old, new), point=self.point.moved(old, new))

    def join(self, likelihood: Factor) -> list[Factor]:
        coefficients, *others = likelihood.nodes
        return [
            likelihood,
            FrozenMessage(coefficients, NormalMessage(self.products), self.log_constant),
            *(FrozenMessage(node, self.parameters[node.name]) for node in others),
        ]


PastLikelihood = SufficientStatistics | FrozenSites


def past_likelihood(likelihood: Factor, state: State, earlier: PastLikelihood | None) -> PastLikelihood:
    """What all the rows say at the end of a fit. Nothing is copied unless there were `earlier` rows."""
    if isinstance(likelihood, GaussianLikelihood):
        return SufficientStatistics(likelihood.sums)
    held, (node, *others) = state.held[likelihood], likelihood.nodes
    products, constant, q = products_of(held.messages[node]), held.constant, state.q[node]
    gaussian, pooled = q.gaussian, None
    if isinstance(likelihood, Likelihood) and can_pool(likelihood.family, gaussian):
        pooled, within = likelihood.data.total(pool, likelihood.family, gaussian)
        if not isinstance(likelihood.data, Observations):  # a group's cells may have come from several parts
            pooled, more = pool(pooled.observations(gaussian.layout), likelihood.family, gaussian)
            within += more
        products = with_slope(within, slope_at_mean(products, gaussian), gaussian)
        constant = held.expected_log_factor(state.q) - q.quadratic(products)
    parameters = {each.name: held.messages[each] for each in others}
    past = FrozenSites(
        products,
        parameters,
        constant,
        ExpansionPoint.of(products, gaussian),
        gaussian if pooled else None,
        pooled,
    )
    return past + earlier if isinstance(earlier, FrozenSites) else past


def products_of(message: NormalMessage) -> CrossProducts:
    assert message.products is not None
    return message.products if message.scale == 1 else message.products * message.scale


def slope_at_mean(products: CrossProducts, gaussian: StructuredGaussian) -> Array:
    return products.linear - products.times(gaussian.layout, gaussian.basis_mean)


def with_slope(products: CrossProducts, slope: Array, gaussian: StructuredGaussian) -> CrossProducts:
    """The same C'WC, with the C'h that gives it this slope at the mean."""
    return replace(products, linear=slope + products.times(gaussian.layout, gaussian.basis_mean))
