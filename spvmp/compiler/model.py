"""Terms, a family and priors become a factor graph, and its fit becomes a posterior."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.compiler import verdicts
from spvmp.compiler.posterior import Posterior
from spvmp.compiler.predictors import Predictor
from spvmp.compiler.prior_fragments import PriorBuilder
from spvmp.compiler.priors import Priors, resolve
from spvmp.compiler.scaling import ResponseMoments, Scaling, scalings
from spvmp.design import Design
from spvmp.design.records import PredictorDesign, Training
from spvmp.errors import SpvmpError
from spvmp.fragments.families import Family
from spvmp.fragments.nodes import Positive, Variance
from spvmp.fragments.observations import Observations
from spvmp.inference.engine import Outcome, Progress, infer
from spvmp.inference.graph import Graph
from spvmp.linalg.layout import Layout
from spvmp.linalg.planning import Links, plan
from spvmp.linalg.rows import arrange
from spvmp.linalg.sparse_rows import SparseRows


class CompiledModel:
    """A factor graph that is ready to run."""

    def __init__(
        self,
        design: Design,
        layouts: Sequence[Layout],
        scales: Sequence[Scaling],
        data: Observations,
        family: Family,
        priors: Priors,
        method: str,
    ) -> None:
        self.method = method
        self._priors = builder = PriorBuilder(priors)
        parts = zip(design.predictors, layouts, scales, strict=True)
        self.predictors = [
            Predictor(predictor, layout, scaling, builder) for predictor, layout, scaling in parts
        ]
        coefficients, unit = [each.node for each in self.predictors], scales[0].unit
        self.likelihood = family.likelihood(coefficients, data, unit, classic=method == "classic")
        self._family_nodes = [node for node in self.likelihood.nodes if node not in coefficients]
        for node in self._family_nodes:
            if isinstance(node, Variance):
                builder.standard_deviation(node, unit)
            elif isinstance(node, Positive):
                builder.positive(node, family.parameter_priors(unit)[node.name])
        builder.refuse_unused()
        penalizations = [fragment for each in self.predictors for fragment in each.fragments]
        self.graph = Graph([self.likelihood, *penalizations, *builder.fragments])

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
        try:
            return self.posterior(infer(self.graph, self.method == "integrated", progress))
        except LinAlgError as error:
            raise SpvmpError(
                f"The model cannot be fitted to these data: {error}. Check the response and any offset "
                "for extreme values, and the priors for extreme scales."
            ) from None

    def posterior(self, outcome: Outcome) -> Posterior:
        mixture = outcome.mixture
        scalars: dict[str, Array] = {}
        for predictor in self.predictors:
            scalars |= predictor.scalars(outcome)
        for node in self._family_nodes:
            draws = mixture.draws[node]
            scalars[node.name] = np.sqrt(draws[:, 0, 0]) if isinstance(node, Variance) else draws
        return Posterior(
            mixture.weights,
            tuple(predictor.posterior(outcome) for predictor in self.predictors),
            mixture.labels,
            scalars,
            outcome.trace,
            outcome.converged,
            self.method,
            verdicts.notes(outcome, self.predictors),
            verdicts.cautions(outcome),
        )


def compile_model(
    design: Design, training: Training, family: Family, priors: object, method: str
) -> CompiledModel:
    """The graph for rows that are in memory."""
    chosen = resolve(priors)
    layouts = [
        _layout(each, rows.matrix) for each, rows in zip(design.predictors, training.rows, strict=True)
    ]
    scales = scalings(design.predictors, family, ResponseMoments.of(training))
    return CompiledModel(
        design, layouts, scales, observations(training, layouts, scales), family, chosen, method
    )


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


def _layout(predictor: PredictorDesign, matrix: SparseRows) -> Layout:
    shapes = tuple((factor.n_groups, factor.width) for factor in predictor.factors)
    return plan(predictor.transform, shapes, Links.of(matrix, len(predictor.transform), shapes))
