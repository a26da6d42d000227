"""The contrasts that C() and relevel() ask for, under patsy's, formulaic's and R's names."""

from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.design import calls
from spvmp.design.functions import FACTOR_FUNCTIONS
from spvmp.design.wording import listing
from spvmp.errors import SpvmpError
from spvmp.formula.syntax import Node, constant
from spvmp.formula.tokens import suggestion

_SCHEMES = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


def contrast(factor: Node, levels: list[Any]) -> tuple[list[str], Array]:
    """The suffixes of a factor's column names, and its (levels, levels - 1) coding matrix."""
    scheme, reference = _request(factor)
    if scheme != "Treatment":
        return _from_formulaic(scheme, levels)
    base = 0 if reference is None else _place(reference, levels, factor)
    # formulaic names a boolean column as it would a number.
    boolean = type(levels[0]) is bool and not factor.calls(*FACTOR_FUNCTIONS)
    suffixes = ["" if boolean else f"[T.{level}]" for place, level in enumerate(levels) if place != base]
    return suffixes, np.delete(np.eye(len(levels)), base, axis=1)


def _request(factor: Node) -> tuple[str, Any]:
    """The scheme, and the reference level if one is named."""
    if not factor.calls(*FACTOR_FUNCTIONS):
        return "Treatment", None
    if factor.calls("relevel"):
        return "Treatment", calls.option(factor, "ref", None)
    given = calls.options(factor).get("contrasts")
    if given is None:
        return _request(factor.operands[0])
    scheme = str(given.value).removeprefix("contr.").capitalize()
    if scheme not in _SCHEMES:
        advice = suggestion(scheme, _SCHEMES) or f" Choose from {', '.join(_SCHEMES)}."
        raise SpvmpError(f"In {factor.text}, {given.text} is not a kind of contrast.{advice}")
    arguments = [*given.operands, *given.keywords.values()]
    if len(arguments) > (scheme == "Treatment") or set(given.keywords) - {"reference", "base"}:
        raise SpvmpError(f'In {factor.text}, only Treatment takes an option: the reference, Treatment("b").')
    return scheme, constant(arguments[0]) if arguments else None


def _place(reference: Any, levels: list[Any], factor: Node) -> int:
    for candidates in levels, [str(level) for level in levels]:
        if reference in candidates:
            return candidates.index(reference)
    raise SpvmpError(f"In {factor.text}, {reference!r} is not among the levels {listing(levels, 10)}.")


def _from_formulaic(scheme: str, levels: list[Any]) -> tuple[list[str], Array]:
    from formulaic.transforms import contrasts

    if scheme == "Poly" and len(levels) > calls.MAX_DEGREE + 1:
        raise SpvmpError(
            f"Polynomial contrasts take at most {calls.MAX_DEGREE + 1} levels. Use s(x) instead."
        )
    coder = getattr(contrasts, f"{scheme}Contrasts")()
    matrix = coder.get_coding_matrix(levels)
    pattern = coder.get_factor_format(levels)
    return [pattern.format(name="", field=field) for field in matrix.columns], matrix.to_numpy(float)
