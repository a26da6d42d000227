"""The response families, one module each. Importing a module registers its families."""

from spvmp.families import inverse_gaussian, log_density, svm, tweedie
from spvmp.families.base import Family, FamilyParameter
from spvmp.families.binomial import Logistic, Probit
from spvmp.families.categories import Categorical, Ordinal
from spvmp.families.gamma import Gamma
from spvmp.families.gaussian import Gaussian
from spvmp.families.lognormal import Lognormal
from spvmp.families.negative_binomial import NegativeBinomial
from spvmp.families.poisson import Poisson
from spvmp.families.registry import FAMILIES, families_for, register, resolve
from spvmp.families.relinked import linked
from spvmp.families.shares import beta, beta_binomial, ordered_beta
from spvmp.families.student_t import StudentT
from spvmp.families.survival import Cox, Weibull
from spvmp.families.zeros import hurdle, inflated

__all__ = [
    "FAMILIES",
    "Categorical",
    "Cox",
    "Family",
    "FamilyParameter",
    "Gamma",
    "Gaussian",
    "Logistic",
    "Lognormal",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Probit",
    "StudentT",
    "Weibull",
    "beta",
    "beta_binomial",
    "families_for",
    "hurdle",
    "inflated",
    "inverse_gaussian",
    "linked",
    "log_density",
    "ordered_beta",
    "register",
    "resolve",
    "svm",
    "tweedie",
]
