"""Formulas: from text to immutable terms that remember their position. Nothing here reads data."""

from spvmp.formula.parsing import parse
from spvmp.formula.syntax import Expr
from spvmp.formula.terms import Formula, GroupTerm, Margin, SmoothTerm

__all__ = ["Expr", "Formula", "GroupTerm", "Margin", "SmoothTerm", "parse"]
