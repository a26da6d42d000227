"""Families whose response is one of several categories."""

from spvmp.families.categories.categorical import Categorical
from spvmp.families.categories.ordinal import Ordinal

__all__ = ["Categorical", "Ordinal"]
