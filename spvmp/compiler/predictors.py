"""One linear predictor's part of the factor graph."""

from dataclasses import replace

from spvmp.compiler.naming import sd_names, variance_name
from spvmp.compiler.prior_fragments import SMOOTH_SCALE, PriorBuilder, PriorSpec
from spvmp.compiler.stacking import Stacking
from spvmp.design.records import EffectBlock, GroupingFactor, Penalty, Smooth
from spvmp.families import Family
from spvmp.fragments.base import Posteriors
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import Part

# Curves start wiggly: from a smooth start, fine detail can be lost as noise at a lower local mode.
_FIRST_SMOOTH_SD, _FIRST_GROUP_SD = 4.0, 0.7


class Predictor:
    """Its fixed effects' prior, and a variance and penalization for each penalty and block of effects."""

    def __init__(
        self,
        node: Coefficients,
        stacking: Stacking,
        place: int,
        spec: PriorSpec,
        family: Family,
        priors: PriorBuilder,
    ) -> None:
        self.node, self.design, self.scaling = node, stacking.predictors[place], spec.scales[place]
        design, fixed = self.design, stacking.columns(place, slice(0, self.design.n_fixed))
        self.is_first_formula = place == 0 or family.parameter(design.name).formula == "="
        widened = spec.widened if self.is_first_formula else None
        design = replace(design, fixed_map=spec.fixed_maps[place])
        if design.name in family.joint:
            priors.joint(node, design, self.scaling, fixed, family.parameter(design.name))
        else:
            priors.fixed(node, design, self.scaling, fixed, widened)
        self.penalties = {
            penalty.name: self._penalty(penalty, stacking.columns(place, penalty.columns), priors)
            for smooth in design.smooths
            for penalty in smooth.penalties
        }
        self.effects = [
            self._effects(number, factor, block, priors)
            for number, factor in enumerate(design.factors, stacking.first_factor(place))
            for block in factor.blocks
        ]

    def edf(self, smooth: Smooth, q: Posteriors) -> float:
        """Each coefficient counts by the share of its prior variance that the data remove."""
        return smooth.n_linear + sum(self.penalties[penalty.name].edf(q) for penalty in smooth.penalties)

    def _penalty(self, penalty: Penalty, columns: slice, priors: PriorBuilder) -> GaussianPenalization:
        variance = Variance(f"sd({penalty.name})", guess=(_FIRST_SMOOTH_SD * self.scaling.unit) ** 2)
        priors.standard_deviation(variance, self.scaling.unit, SMOOTH_SCALE)
        return GaussianPenalization(self.node, Part(columns), variance, penalty.structure)

    def _effects(
        self, number: int, factor: GroupingFactor, block: EffectBlock, priors: PriorBuilder
    ) -> GaussianPenalization:
        names, unit = sd_names(self.design, factor, block), self.scaling.unit
        variance = Variance(
            variance_name(self.design, factor, block), len(names), guess=(_FIRST_GROUP_SD * unit) ** 2
        )
        if block.spline:
            priors.standard_deviation(variance, unit)
        else:
            priors.covariance(variance, block, names, unit)
        return GaussianPenalization(self.node, Part(block.columns, number), variance)
