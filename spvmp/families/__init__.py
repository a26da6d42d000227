"""The response families, one module each, and their names."""

from dataclasses import fields
from difflib import get_close_matches

from spvmp.errors import SpvmpError
from spvmp.families.base import Family
from spvmp.families.binomial import Logistic, Probit
from spvmp.families.gamma import Gamma
from spvmp.families.gaussian import Gaussian
from spvmp.families.negative_binomial import NegativeBinomial
from spvmp.families.poisson import Poisson
from spvmp.families.quantile import Quantile
from spvmp.families.student_t import StudentT

FAMILIES: tuple[type[Family], ...] = (
    Gaussian,
    Logistic,
    Probit,
    Poisson,
    NegativeBinomial,
    StudentT,
    Gamma,
    Quantile,
)

# A family with a setting, such as a quantile's p, is given as an object and not by name.
_BY_NAME = {family.name: family for family in FAMILIES if not fields(family)} | {"binomial": Logistic}
_WITH_SETTINGS = [
    f"spvmp.{family.__name__}({fields(family)[0].name})" for family in FAMILIES if fields(family)
]


def resolve(family: object) -> Family:
    """The family that a user's `family` argument means."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in _BY_NAME:
        return _BY_NAME[family]()
    nearest = get_close_matches(str(family).lower(), _BY_NAME, 1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = ", ".join([*map(repr, _BY_NAME), *_WITH_SETTINGS])
    raise SpvmpError(f"Unknown family {family!r}.{hint} The families are {choices}.")
