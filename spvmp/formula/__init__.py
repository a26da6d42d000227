"""Formulas: from text to immutable terms that remember their position. Nothing here reads data."""

from spvmp.formula.parsing import parse
from spvmp.formula.syntax import Node
from spvmp.formula.terms import Formula, GroupTerm, Margin, SmoothTerm

__all__ = ["Formula", "GroupTerm", "Margin", "Node", "SmoothTerm", "parse"]
