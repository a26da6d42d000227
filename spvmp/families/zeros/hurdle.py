"""Hurdle models (Cragg, 1971; Mullahy, 1986): `hu` is the chance of zero, and the base gives all else."""

from dataclasses import dataclass

from spvmp.families.gamma import Gamma
from spvmp.families.lognormal import Lognormal
from spvmp.families.negative_binomial import NegativeBinomial
from spvmp.families.poisson import Counts, Poisson
from spvmp.families.registry import register
from spvmp.families.shares.beta import Beta
from spvmp.families.zeros.mixture import ZeroMixture
from spvmp.families.zeros.truncated import Truncated


@dataclass(frozen=True)
class Hurdle(ZeroMixture):
    chance, overlapping, support = "hu", False, "zero or more"


@register
@dataclass(frozen=True)
class HurdlePoisson(Hurdle):
    name, base = "hurdle_poisson", Truncated(Poisson())
    support, alternatives = Counts.support, ("hurdle_gamma", "tweedie")
    overdispersed_alternative = "hurdle_negative_binomial"


@register
@dataclass(frozen=True)
class HurdleNegativeBinomial(Hurdle):
    name, base = "hurdle_negative_binomial", Truncated(NegativeBinomial())
    support, alternatives = Counts.support, ("hurdle_gamma", "tweedie")


@register
@dataclass(frozen=True)
class HurdleGamma(Hurdle):
    name, base = "hurdle_gamma", Gamma()


@register
@dataclass(frozen=True)
class HurdleLognormal(Hurdle):
    name, base = "hurdle_lognormal", Lognormal()


@register
@dataclass(frozen=True)
class HurdleBeta(Hurdle):
    name, base = "hurdle_beta", Beta()
    support, alternatives = "at least 0 and below 1", ("ordered_beta", "hurdle_gamma")
