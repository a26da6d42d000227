"""The graph for a fit's further rows."""

from collections.abc import Sequence
from dataclasses import replace

from spvmp.compiler.census import Census
from spvmp.compiler.drift import Anchor
from spvmp.compiler.memory import FrozenEvidence
from spvmp.compiler.model import CompiledModel, observations
from spvmp.compiler.posterior import Posterior
from spvmp.compiler.scaling import Scaling
from spvmp.compiler.stand_ins import StandIns
from spvmp.design import Design
from spvmp.design.records import Training
from spvmp.distributions.normal import Normal
from spvmp.fragments.families import Family
from spvmp.fragments.observations import RowSource, SeveralParts
from spvmp.linalg.borders import DenseBorder
from spvmp.linalg.layout import Layout


def compile_update(design: Design, training: Training, family: Family, earlier: Posterior) -> CompiledModel:
    """`design` is the earlier fit's, extended by the groups of these rows."""
    census = earlier.memory.census.extended(design) + Census.of(training, design, family)
    stand_ins, earlier = _thawed(earlier, family, census.layouts(design)[0])

    def observe(layouts: Sequence[Layout], scales: Sequence[Scaling]) -> RowSource:
        rows = observations(training, layouts, scales)
        return SeveralParts((rows, stand_ins.observations(layouts[0]))) if stand_ins else rows

    return CompiledModel(design, census, observe, family, earlier.memory.footing, earlier.method, earlier)


def _thawed(earlier: Posterior, family: Family, layout: Layout) -> tuple[StandIns | None, Posterior]:
    """Stand-ins for the small groups if the fit allows them, and the fit without what they take over."""
    memory, evidence = earlier.memory, earlier.memory.evidence
    if not isinstance(evidence, FrozenEvidence) or evidence.made_at is None or memory.census.outcomes is None:
        return None, earlier
    gaussian, (successes, trials) = evidence.made_at, memory.census.outcomes
    if not all(isinstance(each.levels[0].border, DenseBorder) for each in (gaussian.layout, layout)):
        return None, earlier
    ((name, message),) = evidence.messages.items()
    offset = memory.footing.scales[0].centre + memory.census.moments.offset
    stand_ins = StandIns.of(family, message, gaussian, successes / trials, offset)
    if stand_ins is None:
        return None, earlier
    removed = stand_ins.sent * -1.0
    log_constant = -stand_ins.value - Normal(gaussian).expect(removed)
    evidence += FrozenEvidence({name: removed}, log_constant, Anchor.of(removed, gaussian))
    return stand_ins, replace(earlier, memory=replace(memory, evidence=evidence))
