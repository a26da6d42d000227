"""The graph for a fit's further rows."""

from collections.abc import Sequence

from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.model import CompiledModel, observations
from spvmp.compiler.past import FrozenSites, products_of, slope_at_mean, with_slope
from spvmp.compiler.scaling import Scaling
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.families import Family
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import RowSource, SeveralParts
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.posterior.fitted import FittedModel

_PASSES = 6


def compile_update(earlier: FittedModel, design: Design, training: Training) -> CompiledModel:
    """`design` is the earlier fit's, extended by the groups of these rows."""
    family, past = earlier.family, earlier.past
    data_summary = earlier.data_summary.extended(design) + DataSummary.of(training, design, family)
    pooled = past.pooled if isinstance(past, FrozenSites) else None

    def observe(layout: Layout, scales: Sequence[Scaling]) -> RowSource:
        rows = observations(design, family, training, layout, scales)
        return SeveralParts((rows, pooled.observations(layout))) if pooled else rows

    left = _without_pooled(past, family, earlier.method) if isinstance(past, FrozenSites) else past
    return CompiledModel(
        design, data_summary, observe, family, earlier.prior_spec, earlier.method, (left, earlier.layout)
    )


def _without_pooled(past: FrozenSites, family: Family, method: str) -> FrozenSites:
    """Less the slope that the pooled rows will send, so that nothing changes until the posterior moves."""
    if not (past.pooled and (gaussian := past.made_at)):
        return past
    node = Coefficients("coefficients", gaussian.layout)
    q, rows = {node: Normal(gaussian)}, past.pooled.observations(gaussian.layout)
    likelihood = GroupedLikelihood(family, node, {}, rows, method == "classic")
    fragment = likelihood.refined(q) if method == "integrated" else likelihood
    # Integrating a group divides out what its rows last sent, so their message depends on itself.
    value, sent = likelihood.expand(q, {node: NormalMessage()})
    for _ in range(_PASSES if fragment is not likelihood else 0):
        value, sent = fragment.expand(q, sent)
    slope = slope_at_mean(products_of(sent[node]), gaussian)
    removed = with_slope(CrossProducts.zeros(gaussian.layout), -slope, gaussian)
    return past + FrozenSites(
        removed, {}, -value - q[node].quadratic(removed), ExpansionPoint.of(removed, gaussian)
    )
