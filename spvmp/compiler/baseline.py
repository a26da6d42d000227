"""The priors of coefficients that belong to a family and not to a term, as a baseline hazard's do."""

from functools import singledispatch

import numpy as np

from spvmp.compiler.prior_fragments import FIXED_SCALE, SMOOTH_SCALE, PriorBuilder
from spvmp.families import Family
from spvmp.families.survival import Cox
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.gaussian_prior import GaussianPrior
from spvmp.fragments.likelihoods import censored, hazards  # noqa: F401 (they register their fragments)
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import Part

# So many free slopes would each fit their stratum's noise, and inflate the hazard ratios.
_MANY_STRATA = 6


@singledispatch
def add_own_priors(family: Family, node: Coefficients, priors: PriorBuilder) -> None:
    """Most families have no such coefficients."""


@add_own_priors.register
def _baseline_hazard(family: Cox, node: Coefficients, priors: PriorBuilder) -> None:
    count, stop = len(family.baseline.centres), node.layout.n_shared
    start = stop - family.baseline.centres.size
    lines = Part(slice(start, start + count))
    if count >= _MANY_STRATA:
        priors.standard_deviation(spread := Variance("sd(baseline slope)"), 1.0)
        priors.fragments.append(GaussianPenalization(node, lines, spread))
    else:
        priors.lines.append(f"baseline slope ~ Normal(0, sd {FIXED_SCALE:g}) on standardised log time")
        priors.fragments.append(GaussianPrior(node, lines, np.zeros(count), np.eye(count) / FIXED_SCALE))
    if start + count < stop:
        priors.standard_deviation(variance := Variance("sd(baseline)"), 1.0, SMOOTH_SCALE)
        priors.fragments.append(GaussianPenalization(node, Part(slice(start + count, stop)), variance))
