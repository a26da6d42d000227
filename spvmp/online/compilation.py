"""The graph for a fit's further rows."""

from collections.abc import Sequence
from dataclasses import replace

from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.model import CompiledModel, observations
from spvmp.compiler.posterior import Posterior
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.compiler.scaling import Scaling
from spvmp.compiler.update_state import FrozenSites, slope_at_mean, with_slope
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.distributions.normal import Normal
from spvmp.families import Family
from spvmp.fragments.likelihoods.grouped import GroupedLikelihood
from spvmp.fragments.likelihoods.observations import RowSource, SeveralParts
from spvmp.fragments.nodes import Coefficients
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import CrossProducts

_PASSES = 6


def compile_update(design: Design, training: Training, family: Family, earlier: Posterior) -> CompiledModel:
    """`design` is the earlier fit's, extended by the groups of these rows."""
    data_summary = earlier.memory.data_summary.extended(design) + DataSummary.of(training, design, family)
    pooled, earlier = _thawed(earlier, family)

    def observe(layouts: Sequence[Layout], scales: Sequence[Scaling]) -> RowSource:
        rows = observations(training, layouts, scales)
        return SeveralParts((rows, pooled.observations(layouts[0]))) if pooled else rows

    return CompiledModel(
        design, data_summary, observe, family, earlier.memory.prior_spec, earlier.method, earlier
    )


def _thawed(earlier: Posterior, family: Family) -> tuple[PseudoObservations | None, Posterior]:
    """The small groups' pooled rows if the fit has any, and the fit without what they take over."""
    memory, past = earlier.memory, earlier.memory.past
    if not (isinstance(past, FrozenSites) and past.made_at and past.pooled):
        return None, earlier
    ((name, sent),), gaussian = past.messages.items(), past.made_at
    pooled = past.pooled
    node = Coefficients(name, gaussian.layout)
    q, rows = {node: Normal(gaussian)}, past.pooled.observations(gaussian.layout)
    likelihood = GroupedLikelihood(family, node, {}, rows, earlier.method == "classic")
    fragment = likelihood.refined(q) if earlier.method == "integrated" else likelihood
    # Integrating a group divides out what its rows last sent, so their message depends on itself.
    sent = likelihood.expand(q, {node: sent}).messages[node]
    for _ in range(_PASSES):
        value, messages = fragment.expand(q, {node: sent})
        sent = messages[node]
    removed = with_slope(CrossProducts.zeros(gaussian.layout), -slope_at_mean(sent, gaussian), gaussian)
    past += FrozenSites(
        {name: removed}, -value - q[node].expect(removed), ExpansionPoint.of(removed, gaussian)
    )
    return pooled, replace(earlier, memory=replace(memory, past=replace(past, pooled=pooled)))
