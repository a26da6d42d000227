"""The p quantile of y is η."""

from dataclasses import dataclass

from spvmp.fragments.families.base import Family
from spvmp.fragments.families.links import IDENTITY


@dataclass(frozen=True)
class Quantile(Family):
    """The family for the `p` quantile of the response."""

    p: float
    name = "quantile"
    link = IDENTITY
