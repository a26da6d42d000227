"""The graph for a fit's further rows."""

from collections.abc import Sequence
from dataclasses import replace

from spvmp.compiler.census import Census
from spvmp.compiler.drift import Anchor
from spvmp.compiler.memory import FrozenEvidence, slope_at_mean, with_slope
from spvmp.compiler.model import CompiledModel, observations
from spvmp.compiler.posterior import Posterior
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.compiler.scaling import Scaling
from spvmp.design import Design
from spvmp.design.records import Training
from spvmp.distributions.normal import Normal
from spvmp.fragments.families import Family
from spvmp.fragments.group_likelihood import GroupedLikelihood
from spvmp.fragments.nodes import Coefficients
from spvmp.fragments.observations import RowSource, SeveralParts
from spvmp.linalg.layout import Layout
from spvmp.linalg.quadratic import CrossProducts

_PASSES = 6


def compile_update(design: Design, training: Training, family: Family, earlier: Posterior) -> CompiledModel:
    """`design` is the earlier fit's, extended by the groups of these rows."""
    census = earlier.memory.census.extended(design) + Census.of(training, design, family)
    pooled, earlier = _thawed(earlier, family)

    def observe(layouts: Sequence[Layout], scales: Sequence[Scaling]) -> RowSource:
        rows = observations(training, layouts, scales)
        return SeveralParts((rows, pooled.observations(layouts[0]))) if pooled else rows

    return CompiledModel(design, census, observe, family, earlier.memory.footing, earlier.method, earlier)


def _thawed(earlier: Posterior, family: Family) -> tuple[PseudoObservations | None, Posterior]:
    """The small groups' pooled rows if the fit has any, and the fit without what they take over."""
    memory, evidence = earlier.memory, earlier.memory.evidence
    if not (isinstance(evidence, FrozenEvidence) and evidence.made_at and evidence.pooled):
        return None, earlier
    ((name, sent),), gaussian = evidence.messages.items(), evidence.made_at
    pooled = evidence.pooled
    node = Coefficients(name, gaussian.layout)
    q, rows = {node: Normal(gaussian)}, evidence.pooled.observations(gaussian.layout)
    likelihood = GroupedLikelihood(family, node, {}, rows, earlier.method == "classic")
    fragment = likelihood.refined(q) if earlier.method == "integrated" else likelihood
    # Integrating a group divides out what its rows last sent, so their message depends on itself.
    sent = likelihood.expand(q, {node: sent}).messages[node]
    for _ in range(_PASSES):
        value, messages = fragment.expand(q, {node: sent})
        sent = messages[node]
    removed = with_slope(CrossProducts.zeros(gaussian.layout), -slope_at_mean(sent, gaussian), gaussian)
    evidence += FrozenEvidence(
        {name: removed}, -value - q[node].expect(removed), Anchor.of(removed, gaussian)
    )
    return pooled, replace(earlier, memory=replace(memory, evidence=replace(evidence, pooled=pooled)))
