"""One module for each kind of term, and the codings that they share. Importing a kind registers it."""

from spvmp.design.terms.base import Basis, Context, Parts, Penalised, register, restore
from spvmp.design.terms.splines import Spline
from spvmp.design.terms.thin_plates import ThinPlate

__all__ = ["Basis", "Context", "Parts", "Penalised", "Spline", "ThinPlate", "register", "restore"]
