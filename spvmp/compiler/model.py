"""Terms, a family and priors become a factor graph."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.baseline import add_own_priors
from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.past import PastLikelihood
from spvmp.compiler.predictors import Predictor
from spvmp.compiler.prior_fragments import PriorBuilder, PriorSpec
from spvmp.compiler.priors import Priors
from spvmp.compiler.scaling import Scaling, scalings
from spvmp.compiler.stacking import Stacking
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.families import Family
from spvmp.fragments.likelihoods import ordinal  # noqa: F401 (it registers its fragment)
from spvmp.fragments.likelihoods.choice import likelihood_for
from spvmp.fragments.likelihoods.observations import Observations, RowSource
from spvmp.fragments.nodes import Coefficients, Positive, Variance
from spvmp.inference.vmp.graph import Graph
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.sparse.joint_rows import JointRows
from spvmp.linalg.sparse.rows import arrange

# Arranges the rows, wherever they are, for a layout and the predictors' scales.
Observe = Callable[[Layout, Sequence[Scaling]], RowSource]


class CompiledModel:
    """A factor graph that is ready to run. `earlier` is what rows that are gone said, and in which layout."""

    def __init__(
        self,
        design: Design,
        data_summary: DataSummary,
        observe: Observe,
        family: Family,
        prior_spec: PriorSpec,
        method: str,
        earlier: tuple[PastLikelihood, Layout] | None = None,
    ) -> None:
        self.design, self.data_summary, self.family = design, data_summary, family
        self.prior_spec, self.method, self.stacking = prior_spec, method, Stacking(design.predictors)
        self.node = Coefficients("coefficients", data_summary.layout(self.stacking))
        self.priors = priors = PriorBuilder(prior_spec.priors)
        self.predictors = [
            Predictor(self.node, self.stacking, place, prior_spec, family, priors)
            for place in range(len(design.predictors))
        ]
        self.data, unit = observe(self.node.layout, prior_spec.scales), prior_spec.scales[0].unit
        unit *= design.response.noise_scale
        predicted = [each.name for each in design.predictors[1:]]
        likelihood = likelihood_for(family, self.node, self.data, predicted, unit, method == "classic")
        for node in likelihood.nodes:
            if isinstance(node, Variance):
                priors.standard_deviation(node, unit)
            elif isinstance(node, Positive):
                priors.positive(node, family.parameter(node.name), unit)
        add_own_priors(family, self.node, priors)
        priors.refuse_unused()
        self.past = earlier[0].moved(earlier[1], self.node.layout) if earlier else None
        self.likelihoods = self.past.join(likelihood) if self.past else [likelihood]
        penalizations = [
            fragment for each in self.predictors for fragment in (*each.penalties.values(), *each.effects)
        ]
        self.graph = Graph([*self.likelihoods, *penalizations, *priors.fragments])

    @cached_property
    def centre(self) -> Array:
        """The shared coefficients that the node's are measured from."""
        centre = np.zeros(self.node.layout.n_shared)
        for place, each in enumerate(self.predictors):
            if each.design.constant is not None:
                centre[self.stacking.columns(place)] = each.scaling.centre * each.design.constant
        return centre

    def describe(self) -> list[str]:
        """Lines on the priors and the fragments."""
        fragments = [
            f"{each.name}: {'; '.join(node.name for node in each.nodes)}" for each in self.graph.fragments
        ]
        return [
            "Priors",
            *(f"  {line}" for line in self.priors.lines),
            "Fragments",
            *(f"  {line}" for line in fragments),
        ]


def compile_model(
    design: Design, training: Training, family: Family, priors: Priors, method: str
) -> CompiledModel:
    """The graph for rows that are in memory."""

    def observe(layout: Layout, scales: Sequence[Scaling]) -> Observations:
        # Learning the design took the shared basis's cross-products, which a Gaussian fit needs again.
        reusable = not (training.known or layout.kept)
        return replace(
            observations(design, design.response.applied_to(family), training, layout, scales),
            gram=design.bases[0].products if reusable else None,
        )

    return compile_rows(design, DataSummary.of(training, design, family), observe, family, priors, method)


def compile_rows(
    design: Design, data_summary: DataSummary, observe: Observe, family: Family, priors: Priors, method: str
) -> CompiledModel:
    """The graph for rows that are anywhere."""
    family = design.response.applied_to(family)
    stated = [*(each.name for each in design.predictors[1:]), *priors.log_normal]
    family = family.adapted(*data_summary.moments.typical(family), stated)
    scales = scalings(design.predictors, family, data_summary.moments, design.response.noise_scale)
    prior_spec = PriorSpec(priors, scales, tuple(each.fixed_map for each in design.predictors))
    return CompiledModel(design, data_summary, observe, family, prior_spec, method)


def observations(
    design: Design, family: Family, training: Training, layout: Layout, scales: Sequence[Scaling]
) -> Observations:
    """The rows arranged for the layout, with each predictor's centre in its offset."""
    pairs = zip(training.rows, scales, strict=True)
    offsets = [scaling.centre + (0.0 if rows.offset is None else rows.offset) for rows, scaling in pairs]
    y, matrices = training.response, dict(enumerate(rows.matrix for rows in training.rows))
    if len(matrices) == 1:
        return Observations(y, arrange(layout, matrices[0]), offsets[0], training.weights, training.known)
    combine, units = partial(Stacking(design.predictors).combine, matrices), [each.unit for each in scales]
    offset = np.array(np.broadcast_arrays(*offsets, y)[:-1])
    if (own := family.row_predictors(y)) is None:
        return Observations(y, JointRows(layout, combine, units), offset, training.weights, training.known)
    joint = JointRows(layout, lambda weights: combine(np.tensordot(weights, own, 1)), units[: len(own)])
    return Observations(y, joint, np.einsum("rkn,kn->rn", own, offset), training.weights, training.known)
