"""Terms, a family and priors become a factor graph, and its fit becomes a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.compiler import diagnostics, identifiability, update_checks
from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.fixed_prior import WIDENED, separating_directions, widen
from spvmp.compiler.posterior import Posterior
from spvmp.compiler.predictors import Predictor
from spvmp.compiler.prior_fragments import PriorBuilder
from spvmp.compiler.prior_sensitivity import uninformed, warning
from spvmp.compiler.priors import Priors, resolve
from spvmp.compiler.scaling import Scaling, scalings
from spvmp.compiler.update_state import FrozenSites, PastLikelihood, PriorSpec, UpdateState, past_likelihood
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError
from spvmp.families import Family
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Positive, Variance
from spvmp.inference.engine import InferenceResult, Progress, infer
from spvmp.inference.hyperparameters.mixture import MOST_COMPONENTS
from spvmp.inference.vmp.graph import Graph
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.sparse.rows import arrange

_MANY_ROWS, _FEW_COMPONENTS = 50_000, 8

# Arranges the rows, wherever they are, for these layouts and scales.
Observe = Callable[[Sequence[Layout], Sequence[Scaling]], RowSource]


class CompiledModel:
    """A factor graph that is ready to run. An `earlier` fit adds what its rows said."""

    def __init__(
        self,
        design: Design,
        data_summary: DataSummary,
        observe: Observe,
        family: Family,
        prior_spec: PriorSpec,
        method: str,
        earlier: Posterior | None = None,
    ) -> None:
        self.data_summary, self.family, self.prior_spec, self.method = (
            data_summary,
            family,
            prior_spec,
            method,
        )
        self._warnings = identifiability.warnings(design, data_summary, family)
        self._priors = builder = PriorBuilder(prior_spec.priors)
        layouts = data_summary.layouts(design)
        parts = zip(design.predictors, prior_spec.fixed_maps, layouts, prior_spec.scales, strict=True)
        self.predictors = [
            Predictor(
                replace(predictor, fixed_map=fixed_map),
                layout,
                scaling,
                builder,
                None if k else prior_spec.widened,
            )
            for k, (predictor, fixed_map, layout, scaling) in enumerate(parts)
        ]
        coefficients, unit = [each.node for each in self.predictors], prior_spec.scales[0].unit
        self._data = data = observe(layouts, prior_spec.scales)
        self.likelihood = family.likelihood(coefficients, data, unit, classic=method == "classic")
        self._family_nodes = [node for node in self.likelihood.nodes if node not in coefficients]
        for node in self._family_nodes:
            if isinstance(node, Variance):
                builder.standard_deviation(node, unit)
            elif isinstance(node, Positive):
                builder.positive(node, family.parameter_priors(unit)[node.name])
        builder.refuse_unused()
        penalizations = [fragment for each in self.predictors for fragment in each.fragments]
        self._earlier = self._carried_over(earlier) if earlier else None
        self._before = earlier
        likelihoods = self._earlier.join(self.likelihood) if self._earlier else [self.likelihood]
        self.graph = Graph([*likelihoods, *penalizations, *builder.fragments])

    def describe(self) -> list[str]:
        """Lines on the priors and the fragments."""
        fragments = [
            f"{each.name}: {'; '.join(node.name for node in each.nodes)}" for each in self.graph.fragments
        ]
        return [
            "Priors",
            *(f"  {line}" for line in self._priors.lines),
            "Fragments",
            *(f"  {line}" for line in fragments),
        ]

    def run(self, progress: Progress | None = None) -> Posterior:
        # Each component costs a pass over the rows to predict, and with many rows they hardly differ.
        most = MOST_COMPONENTS if self.data_summary.n_rows < _MANY_ROWS else _FEW_COMPONENTS
        fit = partial(infer, integrated=self.method == "integrated", progress=progress, most_components=most)
        try:
            return self._checked(fit(self.graph), fit)
        except LinAlgError as error:
            raise SpvmpError(
                f"The model cannot be fitted to these data: {error}. Check the response and any offset "
                "for extreme values, and the priors for extreme scales. With few rows, or repeated ones, the "
                "model may also be flexible enough to fit them exactly: simplify it."
            ) from None

    def _checked(self, outcome: InferenceResult, fit: Callable[[Graph], InferenceResult]) -> Posterior:
        """Widen the fixed effects' default prior if it overrules the data, and warn of any that does."""
        priors, node, prior_spec = dict(self._priors.fixed_priors), self.predictors[0].node, self.prior_spec
        notes, separated = [], None
        if node in priors and not self._earlier and priors[node].influence(outcome).is_noticeable:
            separated = separating_directions(self._data, self.family, priors[node])
            wider = None if self._priors.diffuse else widen(priors[node], separated, self.graph, outcome, fit)
            if wider:
                priors[node], outcome = wider
                prior_spec, notes = replace(prior_spec, widened=priors[node].root), [WIDENED]
        warnings = [each.warning(outcome.mixture.draws[each.node]) for each in self._priors.defaults]
        defaulted = {each.node for each in self._priors.defaults}
        for predictor in self.predictors:
            warnings += [
                warning(each.variance.name)
                for blocks in predictor.effects
                for each in blocks
                if each.variance in defaulted and uninformed(each, outcome.mode.q, predictor.scaling.unit)
            ]
            if prior := priors.get(predictor.node):
                # Separation among rows in memory gets a warning of its own.
                known = separated if prior.node is node and isinstance(self._data, Observations) else None
                warnings.append(prior.warning(outcome, known, predictor.design, predictor.prefix))
        posterior = self.posterior(outcome)
        return replace(
            posterior,
            notes=(*posterior.notes, *notes),
            warnings=(
                *self._warnings,
                *posterior.warnings,
                *dict.fromkeys(filter(None, warnings if outcome.converged else ())),
            ),
            memory=replace(posterior.memory, prior_spec=prior_spec),
        )

    def posterior(self, outcome: InferenceResult) -> Posterior:
        mixture = outcome.mixture
        scalars: dict[str, Array] = {}
        for predictor in self.predictors:
            scalars |= predictor.scalars(outcome)
        for node in self._family_nodes:
            draws = mixture.draws[node]
            scalars[node.name] = np.sqrt(draws[:, 0, 0]) if isinstance(node, Variance) else draws
        past = past_likelihood(outcome.graph.fragments[0], outcome.state, self._earlier)
        notes, warnings = diagnostics.notes(outcome, self.predictors), diagnostics.warnings(outcome)
        posterior = Posterior(
            self.family.fitted(outcome.graph.fragments[0]),
            mixture.weights,
            tuple(predictor.posterior(outcome) for predictor in self.predictors),
            mixture.labels,
            scalars,
            outcome.trace,
            outcome.converged,
            self.method,
            notes,
            warnings,
            UpdateState(self.prior_spec, self.data_summary, past),
        )
        if not (self._before and isinstance(earlier := self._earlier, FrozenSites)):
            return posterior
        mean, unit = self.predictors[0].node, self.prior_spec.scales[0].unit
        fresh = outcome.state.held[outcome.graph.fragments[0]].messages[mean]
        drift = earlier.anchor.drift(earlier.messages[mean.name], fresh, outcome.state.q[mean].gaussian, unit)
        warnings += tuple(update_checks.warnings(drift, self._before, posterior))
        return replace(posterior, notes=(*notes, update_checks.NOTE), warnings=warnings)

    def _carried_over(self, earlier: Posterior) -> PastLikelihood:
        new = {each.node.name: each.node.layout for each in self.predictors}
        old = {name: each.layout for name, each in zip(new, earlier.predictors, strict=True)}
        return earlier.memory.past.moved(old, new)


def compile_model(
    design: Design, training: Training, family: Family, priors: object, method: str
) -> CompiledModel:
    """The graph for rows that are in memory."""

    def observe(layouts: Sequence[Layout], scales: Sequence[Scaling]) -> Observations:
        # Learning the design took the shared basis's cross-products, which a Gaussian fit needs again.
        reusable = training.trials is None and not layouts[0].kept
        return replace(
            observations(training, layouts, scales), gram=design.bases[0].products if reusable else None
        )

    return compile_rows(
        design, DataSummary.of(training, design, family), observe, family, resolve(priors), method
    )


def compile_rows(
    design: Design, data_summary: DataSummary, observe: Observe, family: Family, priors: Priors, method: str
) -> CompiledModel:
    """The graph for rows that are anywhere."""
    scales = scalings(design.predictors, family, data_summary.moments)
    prior_spec = PriorSpec(priors, scales, tuple(each.fixed_map for each in design.predictors))
    return CompiledModel(design, data_summary, observe, family, prior_spec, method)


def observations(training: Training, layouts: Sequence[Layout], scales: Sequence[Scaling]) -> Observations:
    """The rows arranged for their layouts, with each predictor's centre in its offset."""
    parts = list(zip(training.rows, layouts, scales, strict=True))
    return Observations(
        training.response,
        tuple(arrange(layout, rows.matrix) for rows, layout, _ in parts),
        tuple(scaling.centre + (0.0 if rows.offset is None else rows.offset) for rows, _, scaling in parts),
        training.weights,
        training.trials,
    )
