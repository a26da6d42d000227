"""The arguments and options of s(), te(), ti() and registered term functions, in our spelling and mgcv's."""

import math
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from spvmp.formula.constants import constant
from spvmp.formula.syntax import Expr
from spvmp.formula.terms import GroupTerm, Margin, SmoothTerm
from spvmp.formula.tokens import Misplaced, suggestion

_PRODUCTS = ("te", "ti", "t2")
SMOOTHS = ("s", *_PRODUCTS)
RESERVED = (*SMOOTHS, "offset", "re", "fs", "os", "cc")
SPLINE, THIN_PLATE = "spline", "thin_plate"
MAX_K = 500
MIN_K = 4
MAX_ARGUMENTS = 3

_COMMON = ("bs", "by", "d", "fx")
_PER_MARGIN = ("k", "period", "range")
_SPLINE_OPTIONS = (*_PER_MARGIN, "m")
_CYCLIC = ("cc", "cp")
_OPEN = ("os", "tp", "ts", "cr", "cs", "ps", "bs", "ds", "gp", "ad")
_NO_OPTION = {
    "sp": "the smoothness is inferred; state a belief about it with spvmp.Priors",
    "id": "each smooth has its own variance; (s(x) | g) gives curves that share one",
    "xt": "the basis takes only k, bs, period and range",
    "pc": "smooths are centred; fit.contrast compares a curve with any point",
    "df": "write k for the size of the basis; the degrees of freedom are inferred",
    "knots": "write k for their number, with range=(a, b) or period for their extent",
}
_NO_BASIS = {
    "sos": "for a region of the globe, project the coordinates and write s(east, north)",
    "so": "write s(east, north), which ignores boundaries",
    "mrf": "write (1 | region), or s(east, north) of the regions' centres",
    "sz": "write s(x) + (s(x) | g), or f + s(x, by=f)",
}


class Spelling(NamedTuple):
    """How a registered kind is written: its options, its numbers of arguments, and whether as a function."""

    options: tuple[str, ...]
    dimensions: tuple[int, ...]
    function: bool


Kinds = Mapping[str, Spelling]


def read_smooth(
    node: Expr, factors: Container[str], kinds: Kinds, notes: list[str]
) -> SmoothTerm | GroupTerm:
    """The term that a call stands for. `factors` tell the groups from the slopes in mgcv's spellings."""
    _check_options(node, kinds)
    _check_call(node)
    basis = _option(node, "bs")
    if basis == "re":
        return _random_effect(node, factors, notes)
    if basis == "fs":
        return _group_curves(node, factors, notes)
    return _smooth(node, kinds, notes)


def _bases(node: Expr) -> tuple[Any, ...]:
    return (_listed(_option(node, "bs")) or (None,)) if node.calls(*SMOOTHS) else (node.value,)


def _check_options(node: Expr, kinds: Kinds) -> None:
    own = [
        name for each in _bases(node) for name in (kinds[each].options if each in kinds else _SPLINE_OPTIONS)
    ]
    taken = list(dict.fromkeys([*own, *(_COMMON if node.calls(*SMOOTHS) else ["by"])]))
    for name, value in node.keywords.items():
        if name in taken:
            continue
        if name in _NO_OPTION:
            raise Misplaced(value, f"{node.value}() has no option {name} here: {_NO_OPTION[name]}.")
        shown = ", ".join(each for each in taken if each not in ("d", "m", "fx"))
        advice = suggestion(name, taken) or f" It takes {shown}."
        raise Misplaced(node.option(name), f"{node.value}() has no option {name}.{advice}")


def _check_call(node: Expr) -> None:
    if not 1 <= len(node.operands) <= MAX_ARGUMENTS:
        raise Misplaced(node, f"A smooth takes 1 to {MAX_ARGUMENTS} variables, as in s(x) or te(x, z).")
    for argument in node.operands:
        if argument.kind == "literal":
            raise Misplaced(
                argument, "A smooth takes columns without quotes, then named options: s(x, k=10)."
            )
    if len(set(node.operands)) < len(node.operands):
        raise Misplaced(node, "A smooth cannot take the same variable twice.")
    if any(_listed(_option(node, "fx"))):
        raise Misplaced(node.keywords["fx"], "Smooths are always penalised. Drop fx, or write poly(x, 3).")


def _smooth(node: Expr, kinds: Kinds, notes: list[str]) -> SmoothTerm:
    groups = _margin_arguments(node)
    count, margins = len(groups), []
    sizes, periods = (
        _per_margin(node, name, _listed(_option(node, name)), count) for name in ("k", "period")
    )
    bases = _per_margin(node, "bs", _bases(node), count)
    for arguments, basis, *values in zip(groups, bases, sizes, periods, _spans(node, count), strict=True):
        own = {name: value for name, value in zip(_PER_MARGIN, values, strict=True) if value is not None}
        if basis in kinds:
            margins.append(_registered(node, arguments, basis, kinds[basis], own))
        else:
            margins.append(_spline(node, arguments, basis, own, notes))
    if "period" in node.keywords and not any({"period", "cyclic"} & set(each.options) for each in margins):
        raise Misplaced(node.keywords["period"], 'A period belongs to a cyclic smooth: add bs="cc".')
    if node.value == "t2":
        notes.append(f"{node.text} is fitted as te().")
    if _option(node, "m") not in (None, 2) and not any("m" in margin.options for margin in margins):
        notes.append(f"{node.text} is fitted with a penalty on second derivatives, whatever m says.")
    name = f"{node.value}({', '.join(argument.label for argument in node.operands)})"
    by = node.keywords["by"].bare if "by" in node.keywords else None
    return SmoothTerm(node, name, tuple(margins), by, interaction_only=node.value == "ti")


def _margin_arguments(node: Expr) -> list[tuple[Expr, ...]]:
    arguments = [argument.bare for argument in node.operands]
    sizes = _listed(_option(node, "d")) or (
        (1,) * len(arguments) if node.calls(*_PRODUCTS) else (len(arguments),)
    )
    if any(type(size) is not int or size < 1 for size in sizes) or sum(sizes) != len(arguments):
        raise Misplaced(node, "d must share the variables among the margins, as in te(x, y, t, d=c(2, 1)).")
    return [tuple(arguments.pop(0) for _ in range(size)) for size in sizes]


def _registered(
    node: Expr, arguments: tuple[Expr, ...], kind: str, spelling: Spelling, own: dict[str, Any]
) -> Margin:
    if len(arguments) not in spelling.dimensions:
        counts = " or ".join(map(str, spelling.dimensions))
        raise Misplaced(node, f"The number of variables in {kind} must be {counts}. For more, write te().")
    if "range" in own and "range" not in spelling.options:
        raise Misplaced(
            node.keywords["range"], f"A margin of the kind {kind} has no range. Write None for it."
        )
    if (k := _size(node, own.pop("k", None), 1)) is not None:
        own["k"] = k
    written = own | {
        name: _option(node, name) for name in node.keywords if name not in (*_PER_MARGIN, *_COMMON)
    }
    return Margin(arguments, kind, {name: written[name] for name in spelling.options if name in written})


def _spline(
    node: Expr, arguments: tuple[Expr, ...], basis: Any, own: dict[str, Any], notes: list[str]
) -> Margin:
    """A built-in margin, for any of the names that mgcv gives its bases."""
    period, span = own.get("period"), own.get("range")
    if basis is not None and basis not in (*_OPEN, *_CYCLIC):
        advice = _NO_BASIS.get(basis, 'leave bs out, or write "cc" (cyclic), "re" or "fs"')
        raise Misplaced(node.keywords["bs"], f"There is no basis {basis!r} here: {advice}.")
    cyclic = basis in _CYCLIC
    if len(arguments) > 1 and (cyclic or span):
        raise Misplaced(node, "Only a margin of one variable is cyclic or has a range. Write te() instead.")
    if basis in _OPEN[1:] or basis == "cp":
        ours = (
            "a thin-plate spline" if len(arguments) > 1 else f"a {'cyclic ' * cyclic}cubic O'Sullivan spline"
        )
        notes.append(f'{node.text}: bs="{basis}" is fitted as {ours}.')
    if period is not None and not (_is_number(period) and period > 0):
        raise Misplaced(node.keywords["period"], "The period must be a positive number (of days, for dates).")
    if (k := _size(node, own.get("k"), MIN_K - 1)) and k < MIN_K:
        notes.append(f"{node.text} is fitted with k={MIN_K}, the smallest cubic basis.")
    options = {"k": k and max(k, MIN_K), "range": span} | (
        {"cyclic": True, "period": period} if cyclic else {}
    )
    kind = SPLINE if len(arguments) == 1 else THIN_PLATE
    return Margin(arguments, kind, {name: value for name, value in options.items() if value is not None})


def _size(node: Expr, k: Any, least: int) -> int | None:
    if k is None or k == -1:
        return None
    if not _is_number(k) or k != int(k) or not least <= k <= MAX_K:
        raise Misplaced(node.keywords["k"], f"k must be a whole number from {least} to the limit of {MAX_K}.")
    return int(k)


def _spans(node: Expr, count: int) -> tuple[Any, ...]:
    stated = _option(node, "range")
    if stated is None:
        return (None,) * count
    spans = (stated,) if count == 1 else _listed(stated)
    if len(spans) != count or not all(span is None or _is_span(span) for span in spans):
        raise Misplaced(
            node.keywords["range"],
            "Write range=(low, high) with two numbers or two quoted dates; te() takes one pair per margin.",
        )
    return spans


def _is_span(span: Any) -> bool:
    if not isinstance(span, tuple) or len(span) != 2:
        return False
    return all(isinstance(end, str) for end in span) or (all(map(_is_number, span)) and span[0] < span[1])


def _random_effect(node: Expr, factors: Container[str], notes: list[str]) -> GroupTerm:
    slopes, grouping = ((), node.operands) if len(node.operands) == 1 else _split(node, factors)
    if not grouping:
        raise Misplaced(node, "None of these is a factor. Write (0 + x | g) for slopes, or (1 | a:b).")
    slopes += (node.keywords["by"].bare,) if "by" in node.keywords else ()
    effects = f"0 + {':'.join(slope.text for slope in slopes)}" if slopes else "1"
    notes.append(f"{node.text} is fitted as ({effects} | {':'.join(each.text for each in grouping)}).")
    return GroupTerm(node, (slopes,), (), grouping, correlated=False)


def _group_curves(node: Expr, factors: Container[str], notes: list[str]) -> GroupTerm:
    if len(node.operands) != 2 or "by" in node.keywords:
        raise Misplaced(node, 'bs="fs" takes one variable and one factor. Our spelling is (s(x) | g).')
    arguments, grouping = _split(node, factors)
    if len(grouping) != 1:
        arguments, grouping = node.operands[:1], node.operands[1:]
    keywords = {name: value for name, value in node.keywords.items() if name != "bs"}
    curve = _smooth(replace(node, operands=arguments, keywords=keywords), {}, notes)
    notes.append(f"{node.text} is fitted as ({curve.name} | {grouping[0].text}).")
    return GroupTerm(node, ((), arguments), (curve,), grouping, correlated=True)


def _split(node: Expr, factors: Container[str]) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The numeric arguments, and the factors."""
    found = tuple(
        each
        for each in node.operands
        if each.calls("C", "factor", "as.factor") or (each.kind == "name" and each.value in factors)
    )
    return tuple(each for each in node.operands if each not in found), found


def _option(node: Expr, name: str) -> Any:
    return constant(node.keywords[name]) if name in node.keywords else None


def _per_margin(node: Expr, name: str, values: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    values = values or (None,)
    if len(values) not in (1, count):
        raise Misplaced(node.keywords[name], f"{name} takes one value, or in te() one for each margin.")
    return values * (count // len(values))


def _listed(value: Any) -> tuple[Any, ...]:
    return () if value is None else value if isinstance(value, tuple) else (value,)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
