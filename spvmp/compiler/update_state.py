"""What a fit keeps of its rows so that it can take more: sums by coefficient, and never a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from spvmp.arrays import Array
from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.priors import Priors
from spvmp.compiler.pseudo_observations import PseudoObservations, can_pool, pool, small_groups
from spvmp.compiler.scaling import Scaling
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
from spvmp.linalg.arrowhead.planning import SHARED
from spvmp.linalg.arrowhead.quadratic import CrossProducts

# By the names of the coefficients' nodes.
Layouts = Mapping[str, Layout]


@dataclass(frozen=True)
class SufficientStatistics:
    """The sufficient statistics of a conjugate likelihood."""

    sums: GaussianSums

    @property
    def products(self) -> list[CrossProducts]:
        return [self.sums.products]

    def moved(self, old: Layouts, new: Layouts) -> "SufficientStatistics":
        products = move(self.sums.products, *old.values(), *new.values())
        return SufficientStatistics(replace(self.sums, products=products))

    def join(self, likelihood: Any) -> list[Factor]:
        """The fragments for these rows together with those of a likelihood."""
        return [GaussianLikelihood(likelihood.coefficients, likelihood.variance, self.sums + likelihood.sums)]


@dataclass(frozen=True)
class FrozenSites:
    """The last messages of a non-conjugate likelihood by node, and the constant in its term of the bound.

    The first message is to the mean's coefficients, and `anchor` says where it was made. If `pooled` rows
    can take over from it, `made_at` is the latest posterior in full.
    """

    messages: dict[str, Any]
    log_constant: float
    anchor: ExpansionPoint
    made_at: StructuredGaussian | None = None
    pooled: PseudoObservations | None = None

    @property
    def products(self) -> list[CrossProducts]:
        """Those of each predictor in turn."""
        return [each.products for each in self.messages.values() if getattr(each, "products", None)]

    def __add__(self, other: "FrozenSites") -> "FrozenSites":
        messages = {name: message + other.messages[name] for name, message in self.messages.items()}
        return FrozenSites(messages, self.log_constant + other.log_constant, self.anchor + other.anchor)

    def moved(self, old: Layouts, new: Layouts) -> "FrozenSites":
        moved = {
            name: NormalMessage(move(message.products, old[name], new[name]), message.scale)
            for name, message in self.messages.items()
            if name in old
        }
        mean = next(iter(self.messages))
        return FrozenSites(self.messages | moved, self.log_constant, self.anchor.moved(old[mean], new[mean]))

    def join(self, likelihood: Factor) -> list[Factor]:
        share = self.log_constant / len(likelihood.nodes)
        return [
            likelihood,
            *(FrozenMessage(node, self.messages[node.name], share) for node in likelihood.nodes),
        ]


PastLikelihood = SufficientStatistics | FrozenSites


@dataclass(frozen=True)
class PriorSpec:
    """The priors, with each predictor's scaling and the `fixed_map` through which its priors were stated."""

    priors: Priors
    scales: tuple[Scaling, ...]
    fixed_maps: tuple[Array, ...]
    widened: Array | None = None  # the root of the first predictor's default prior, if it was widened


@dataclass(frozen=True)
class UpdateState:
    """What the first rows settled for good, and the census and `evidence` of all the rows."""

    prior_spec: PriorSpec
    data_summary: DataSummary
    past: PastLikelihood

    def validate(self, layouts: Sequence[Layout]) -> None:
        """Raise `ValueError` unless the parts suit the fit's layouts."""
        parts = zip(layouts, self.past.products, self.data_summary.links, self.prior_spec.scales, strict=True)
        for layout, products, links, _ in parts:
            sizes = {SHARED: len(layout.transform), **{k: shape[0] for k, shape in enumerate(layout.shapes)}}
            linked = all(matrix.shape == (sizes[a], sizes[b]) for (a, b), matrix in links.pairs.items())
            if not (linked and _shapes(products) == _shapes(CrossProducts.zeros(layout))):
                raise ValueError("the sums of the rows do not match their layout")
        if isinstance(past := self.past, FrozenSites):
            past.anchor.validate(past.products[0])
            if (gaussian := past.made_at) is not None:
                gaussian.validate()
                if gaussian.layout is not layouts[0]:
                    raise ValueError("the pooled rows do not match their layout")


def _shapes(products: CrossProducts) -> list[tuple[int, ...]]:
    arrays = products.linear, products.root, *products.blocks, *products.borders, *products.crossings
    return [each.shape for each in arrays]


def past_likelihood(likelihood: Factor, state: State, earlier: PastLikelihood | None) -> PastLikelihood:
    """What all the rows say at the end of a fit. Nothing is copied unless there were `earlier` rows."""
    if isinstance(likelihood, GaussianLikelihood):
        return SufficientStatistics(likelihood.sums)
    held = state.held[likelihood]
    messages, mean = {node.name: held.messages[node] for node in likelihood.nodes}, likelihood.nodes[0]
    gaussian = state.q[mean].gaussian
    past = FrozenSites(messages, held.constant, ExpansionPoint.of(messages[mean.name], gaussian))
    if (
        isinstance(likelihood, Likelihood)
        and can_pool(likelihood.family, gaussian.layout)
        and small_groups(gaussian).any()
    ):
        pooled, within = likelihood.data.total(pool, likelihood.family, gaussian)
        if not isinstance(likelihood.data, Observations):
            pooled, more = pool(pooled.observations(gaussian.layout), likelihood.family, gaussian)
            within += more
        left = with_slope(within, slope_at_mean(messages[mean.name], gaussian), gaussian)
        value = held.expected_log_factor(state.q) - state.q[mean].expect(left)
        past = FrozenSites({mean.name: left}, value, ExpansionPoint.of(left, gaussian), gaussian, pooled)
    if isinstance(earlier, FrozenSites):
        return replace(past + earlier, made_at=past.made_at, pooled=past.pooled)
    return past


def slope_at_mean(message: NormalMessage, gaussian: StructuredGaussian) -> Array:
    assert message.products is not None
    return message.scale * (
        message.products.linear - message.products.times(gaussian.layout, gaussian.basis_mean)
    )


def with_slope(products: CrossProducts, slope: Array, gaussian: StructuredGaussian) -> NormalMessage:
    return NormalMessage(
        replace(products, linear=slope + products.times(gaussian.layout, gaussian.basis_mean))
    )
