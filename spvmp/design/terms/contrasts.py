"""The contrasts that C() and relevel() ask for, under patsy's, formulaic's and R's names."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.design.expressions import calls
from spvmp.design.expressions.arguments import option, options
from spvmp.design.expressions.functions import FACTOR_FUNCTIONS
from spvmp.errors import SpvmpError
from spvmp.formula.constants import constant
from spvmp.formula.syntax import Expr
from spvmp.formula.tokens import suggestion

# Each scheme's options, in order.
_SCHEMES = {
    "Treatment": ("reference",),
    "SAS": ("reference",),
    "Sum": ("omit",),
    "Helmert": ("reverse", "scale"),
    "Diff": ("backward",),
    "Poly": ("scores",),
}


def contrast(factor: Expr, levels: list[Any], reduced: bool) -> tuple[list[str], Array]:
    """The suffixes of a factor's column names, and its coding matrix, which has a row for each level."""
    given = _request(factor)
    if given is not None and given.calls("c", "np.array", "numpy.array"):
        return _custom(given, levels, factor)
    if not reduced:
        return [f"[{level}]" for level in levels], np.eye(len(levels))
    scheme, settings = _read(given, levels, factor)
    if scheme in ("Helmert", "Diff", "Poly"):
        return _from_formulaic(scheme, settings, levels, factor)
    base = next(iter(settings.values()), 0 if scheme == "Treatment" else len(levels) - 1)
    matrix, others = np.delete(np.eye(len(levels)), base, axis=1), levels[:base] + levels[base + 1 :]
    if scheme == "Sum":
        matrix[base] = -1
        return [f"[S.{level}]" for level in others], matrix
    # formulaic names a boolean column as it would a number.
    boolean = type(levels[0]) is bool and not factor.calls(*FACTOR_FUNCTIONS)
    return ["" if boolean else f"[T.{level}]" for level in others], matrix


def _request(factor: Expr) -> Expr | None:
    """The contrast that is written, or the call of relevel()."""
    if not factor.calls(*FACTOR_FUNCTIONS):
        return None
    if factor.calls("relevel"):
        return factor
    return options(factor).get("contrasts") or _request(factor.operands[0])


def _read(given: Expr | None, levels: list[Any], factor: Expr) -> tuple[str, dict[str, Any]]:
    """The scheme and its options, with a level given by its place."""
    if given is None:
        return "Treatment", {}
    if given.calls("relevel"):
        reference = option(given, "ref", None)
        return "Treatment", {} if reference is None else {"reference": _place(reference, levels, 1, factor)}
    written = str(given.value).removeprefix("patsy.").removeprefix("contr.")
    scheme = next((each for each in _SCHEMES if each.lower() == written.lower()), None)
    if scheme is None:
        advice = suggestion(written, _SCHEMES) or f" Choose from {', '.join(_SCHEMES)}."
        raise SpvmpError(f"In {factor.text}, {given.text} is not a kind of contrast.{advice}")
    names, from_r = _SCHEMES[scheme], str(given.value).startswith("contr.")
    values = [constant(each) for each in given.operands]
    keywords = {"reference" if key == "base" else key: constant(each) for key, each in given.keywords.items()}
    # R's functions take the number of levels first. formulaic's, of the same names, take a level.
    is_level = scheme in ("Treatment", "SAS") and len(values) + len(keywords) == 1 and len(levels) in levels
    counted = from_r and values[:1] == [len(levels)] and not is_level
    settings = dict(zip(names, values[counted:], strict=False)) | keywords
    if len(settings) < len(values) - counted + len(keywords) or set(settings) - set(names):
        raise SpvmpError(f"In {factor.text}, {scheme} takes only {' and '.join(names)}.")
    settings = {name: value for name, value in settings.items() if value is not None}
    for name in {"reference", "omit"} & set(settings):
        by_place = counted and type(settings[name]) is int
        candidates = list(range(1, len(levels) + 1)) if by_place else levels
        settings[name] = _place(settings[name], candidates, int(from_r), factor)
    return scheme, settings


def _place(reference: Any, levels: list[Any], first: int, factor: Expr) -> int:
    """A level by its value or, failing that, by its place: counted from 0 by patsy, and from 1 by R."""
    for candidates in levels, [str(level) for level in levels]:
        if reference in candidates:
            return candidates.index(reference)
    if isinstance(reference, str) and isinstance(levels[0], pd.Timestamp):
        with suppress(ValueError):
            return levels.index(pd.Timestamp(reference, tz=levels[0].tz))
    if type(reference) is int and (first or -len(levels)) <= reference < len(levels) + first:
        return (reference - first) % len(levels)
    raise SpvmpError(f"In {factor.text}, {reference!r} is not among the levels {listing(levels, 10)}.")


def _custom(given: Expr, levels: list[Any], factor: Expr) -> tuple[list[str], Array]:
    with suppress(TypeError, ValueError):
        matrix = np.array(constant(given), float)
        if matrix.ndim == 2 and len(matrix) == len(levels) and matrix.size and np.isfinite(matrix).all():
            return [f"[custom{place}]" for place in range(matrix.shape[1])], matrix
    raise SpvmpError(
        f"In {factor.text}, a matrix of contrasts needs a row of numbers for each of the {len(levels)} "
        "levels, as in [[1, 0], [0, 1], [-1, -1]]. To list the levels, write levels=."
    )


def _from_formulaic(
    scheme: str, settings: dict[str, Any], levels: list[Any], factor: Expr
) -> tuple[list[str], Array]:
    from formulaic.transforms import contrasts

    if scheme == "Poly" and len(levels) > calls.MAX_DEGREE + 1:
        raise SpvmpError(
            f"Polynomial contrasts take at most {calls.MAX_DEGREE + 1} levels. Use s(x) instead."
        )
    for name, value in settings.items():
        if name != "scores" and type(value) is not bool:
            raise SpvmpError(f"In {factor.text}, {name} must be true or false.")
        if name == "scores" and not _are_scores(value, len(levels)):
            raise SpvmpError(
                f"In {factor.text}, list a different score for each of the {len(levels)} levels."
            )
    coder = getattr(contrasts, f"{scheme}Contrasts")(**settings)
    matrix = coder.get_coding_matrix(levels)
    pattern = coder.get_factor_format(levels)
    return [pattern.format(name="", field=field) for field in matrix.columns], matrix.to_numpy(float)


def _are_scores(value: Any, count: int) -> bool:
    numbers = isinstance(value, tuple) and all(type(each) in (int, float) for each in value)
    return numbers and len(set(value)) == len(value) == count and bool(np.isfinite(value).all())
