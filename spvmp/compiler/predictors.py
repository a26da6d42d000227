"""One linear predictor's part of the factor graph, and its part of the posterior."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.posterior import GroupVariance, PredictorPosterior
from spvmp.compiler.prior_fragments import SMOOTH_SCALE, PriorBuilder
from spvmp.compiler.scaling import Scaling
from spvmp.design.records import EffectBlock, PredictorDesign, Smooth
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.inference.engine import InferenceResult
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.linalg.arrowhead.quadratic import Part

# Curves start wiggly: from a smooth start, fine detail can be lost as noise at a lower local mode.
_FIRST_SMOOTH_SD, _FIRST_GROUP_SD = 4.0, 0.7


class Predictor:
    """The coefficients' node, and a variance with its penalization for each penalty and block of effects."""

    def __init__(
        self,
        design: PredictorDesign,
        layout: Layout,
        scaling: Scaling,
        priors: PriorBuilder,
        root: Array | None,
    ) -> None:
        self.design, self.scaling = design, scaling
        self.prefix = "" if design.name == "mean" else f"{design.name}: "
        self.node = Coefficients(f"{self.prefix}coefficients", layout)
        priors.fixed(self.node, design, scaling, self.prefix, root)
        self.penalties = {
            penalty.name: self._penalty(penalty.name, penalty.columns, priors)
            for smooth in design.smooths
            for penalty in smooth.penalties
        }
        self.effects = [
            [self._effects(place, block, priors) for block in factor.blocks]
            for place, factor in enumerate(design.factors)
        ]
        self.fragments = [*self.penalties.values(), *(each for blocks in self.effects for each in blocks)]

    def posterior(self, outcome: InferenceResult) -> PredictorPosterior:
        draws = outcome.mixture.draws
        return PredictorPosterior(
            tuple(map(self._uncentred, outcome.mixture.components[self.node])),
            tuple(
                tuple(GroupVariance(each.part.columns, draws[each.variance]) for each in blocks)
                for blocks in self.effects
            ),
            {smooth.name: self._edf(smooth, outcome) for smooth in self.design.smooths},
            {name: np.sqrt(draws[each.variance][:, 0, 0]) for name, each in self.penalties.items()},
        )

    def scalars(self, outcome: InferenceResult) -> dict[str, Array]:
        """Draws of the standard deviations and correlations of the user's group effects."""
        scalars: dict[str, Array] = {}
        for factor, fragments in zip(self.design.factors, self.effects, strict=True):
            for block, fragment in zip(factor.blocks, fragments, strict=True):
                covariances = outcome.mixture.draws[fragment.variance]
                if not block.spline:
                    covariances = np.einsum("ai,sib->sab", block.to_user, covariances @ block.to_user.T)
                sds = np.sqrt(np.einsum("sii->is", covariances))
                scalars |= dict(zip(self._sd_names(factor.name, block), sds, strict=True))
                for a, b in combinations(range(len(sds)), 2):
                    name = f"{self.prefix}cor({block.names[a]}, {block.names[b]} | {factor.name})"
                    scalars[name] = np.clip(covariances[:, a, b] / (sds[a] * sds[b]), -1, 1)
        return scalars

    def _penalty(self, name: str, columns: slice, priors: PriorBuilder) -> GaussianPenalization:
        variance = Variance(f"sd({name})", guess=(_FIRST_SMOOTH_SD * self.scaling.unit) ** 2)
        priors.standard_deviation(variance, self.scaling.unit, SMOOTH_SCALE)
        return GaussianPenalization(self.node, Part(columns), variance)

    def _effects(self, factor: int, block: EffectBlock, priors: PriorBuilder) -> GaussianPenalization:
        group, unit = self.design.factors[factor].name, self.scaling.unit
        names = self._sd_names(group, block)
        name = names[0] if len(names) == 1 else f"{self.prefix}cov({', '.join(block.names)} | {group})"
        variance = Variance(name, len(names), guess=(_FIRST_GROUP_SD * unit) ** 2)
        if block.spline:
            priors.standard_deviation(variance, unit)
        else:
            priors.covariance(variance, block, names, unit)
        return GaussianPenalization(self.node, Part(block.columns, factor), variance)

    def _sd_names(self, group: str, block: EffectBlock) -> list[str]:
        effects = [block.names[0].rpartition("[")[0]] if block.spline else block.names
        return [f"{self.prefix}sd({effect} | {group})" for effect in effects]

    def _uncentred(self, gaussian: StructuredGaussian) -> StructuredGaussian:
        mean = gaussian.mean.copy()
        if self.design.constant is not None:
            mean[: len(self.design.constant)] += self.scaling.centre * self.design.constant
        return replace(gaussian, mean=mean)

    def _edf(self, smooth: Smooth, outcome: InferenceResult) -> float:
        """At the mode, each coefficient counts by the share of its prior variance that the data remove."""
        q, edf = outcome.mode.q, float(smooth.n_linear)
        for penalty in smooth.penalties:
            fragment = self.penalties[penalty.name]
            left = (
                q[self.node].covariance.diagonal()[penalty.columns] * q[fragment.variance].mean_inverse.item()
            )
            edf += float((1 - left).sum())
        return edf
