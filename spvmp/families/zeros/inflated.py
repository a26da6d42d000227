"""Zero-inflated counts (Lambert, 1992): `zi` is the chance of an extra zero, beside the base's own."""

from dataclasses import dataclass

from spvmp.families.negative_binomial import NegativeBinomial
from spvmp.families.poisson import Counts, Poisson
from spvmp.families.registry import register
from spvmp.families.zeros.mixture import ZeroMixture


@dataclass(frozen=True)
class ZeroInflated(ZeroMixture):
    chance, overlapping = "zi", True
    support, alternatives = Counts.support, ("hurdle_gamma", "tweedie")


@register
@dataclass(frozen=True)
class ZeroInflatedPoisson(ZeroInflated):
    name, base = "zero_inflated_poisson", Poisson()
    overdispersed_alternative = "zero_inflated_negative_binomial"


@register
@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(ZeroInflated):
    name, base = "zero_inflated_negative_binomial", NegativeBinomial()
