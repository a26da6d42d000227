"""The forms that a prior precision takes, behind one protocol."""

from spvmp.linalg.precision.base import Precision
from spvmp.linalg.precision.independent import INDEPENDENT, Blocks
from spvmp.linalg.precision.matrices import Banded, Dense, PrecisionMatrix, Sparse

__all__ = ["INDEPENDENT", "Banded", "Blocks", "Dense", "Precision", "PrecisionMatrix", "Sparse"]
