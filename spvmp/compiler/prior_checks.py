"""After a fit: widen the fixed effects' default prior if it overrules the data, and warn of any that does."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from spvmp.compiler.fixed_prior import WIDENED, separating_directions, widen
from spvmp.compiler.model import CompiledModel
from spvmp.compiler.prior_fragments import PriorSpec
from spvmp.compiler.prior_sensitivity import uninformed, warning
from spvmp.fragments.likelihoods.observations import Observations
from spvmp.inference.engine import InferenceResult
from spvmp.inference.vmp.graph import Graph


class CheckedFit(NamedTuple):
    outcome: InferenceResult
    prior_spec: PriorSpec
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def check_priors(
    compiled: CompiledModel, outcome: InferenceResult, fit: Callable[[Graph], InferenceResult]
) -> CheckedFit:
    priors, spec = dict(compiled.priors.fixed_priors), compiled.prior_spec
    twins = [
        each.design.name
        for each in compiled.predictors
        if each.is_first_formula and each.design.name in priors
    ]
    separated = None
    # An update's frozen messages say nothing of where a wider prior would lead.
    if not compiled.past and any(priors[name].influence(outcome).is_noticeable for name in twins):
        separated = separating_directions(compiled.data, compiled.family, priors[twins[0]])
        own = [priors[name] for name in twins]
        if not compiled.priors.diffuse and (wider := widen(own, separated, compiled.graph, outcome, fit)):
            priors, outcome = priors | dict(zip(twins, wider[0], strict=True)), wider[1]
            spec = replace(spec, widened=wider[0][0].root)
    found = [each.warning(outcome.mixture.draws[each.node]) for each in compiled.priors.defaults]
    defaulted = {each.node for each in compiled.priors.defaults}
    for predictor in compiled.predictors:
        found += [
            warning(each.variance.name)
            for each in predictor.effects
            if each.variance in defaulted and uninformed(each, outcome.mode.q, predictor.scaling.unit)
        ]
        if prior := priors.get(predictor.design.name):
            # Separation among rows in memory gets a warning of its own.
            known = (
                separated if predictor.is_first_formula and isinstance(compiled.data, Observations) else None
            )
            found.append(prior.warning(outcome, known, predictor.design))
    warnings = tuple(dict.fromkeys(filter(None, found))) if outcome.converged else ()
    return CheckedFit(outcome, spec, () if spec.widened is None else (WIDENED,), warnings)
