"""The options of the formula language's functions, by position or by name."""

from typing import Any

from spvmp.design.expressions.functions import LEARNED_FUNCTIONS, STATISTICS, own_name
from spvmp.formula.constants import constant
from spvmp.formula.syntax import Expr
from spvmp.formula.tokens import Misplaced, suggestion

_OPTIONS = {
    "C": ("contrasts", "levels"),
    "factor": ("levels", "ordered"),
    "ordered": ("levels",),
    "relevel": ("ref",),
    "poly": ("degree", "raw"),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "cut": ("breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"),
    "pd.cut": ("bins", "right", "labels", "precision", "include.lowest", "duplicates", "ordered"),
    "pd.qcut": ("q", "labels", "precision", "duplicates"),
    "np.isin": ("test_elements", "assume_unique", "invert"),
    **dict.fromkeys(STATISTICS, ("na.rm", "ddof")),
    **dict.fromkeys(["quantile", "np.percentile"], ("probs", "na.rm")),
}
_SYNONYMS = {"contrast": "contrasts", "include_lowest": "include.lowest", "q": "probs"}


def options(node: Expr) -> dict[str, Expr]:
    """The arguments after the first of one of our functions, by name."""
    names = _OPTIONS.get(own_name(node.value), ())
    if not 1 <= len(node.operands) <= 1 + len(names):
        takes = f", then {' and '.join(names)}" if names else ""
        raise Misplaced(node, f"{node.value}() takes one variable{takes}.")
    given = dict(zip(names, node.operands[1:], strict=False))
    if node.value == "cut" and len(node.operands) == 3 and not node.operands[2].calls("c", "list"):
        # A truth value in the third place is `right`, as it is in pandas.
        given["right"] = given.pop("labels")
    for keyword, value in node.keywords.items():
        name = keyword if keyword in names else _SYNONYMS.get(keyword, keyword)
        if name not in names:
            raise Misplaced(
                node.option(keyword), f"{node.value}() has no option {keyword}.{suggestion(keyword, names)}"
            )
        if name in given:
            raise Misplaced(given[name], f"{node.value}() takes one variable, and its {name} only once.")
        given[name] = value
    return given


def option(node: Expr, name: str, default: Any) -> Any:
    """An option's value. Breaks that the training rows decide, as in c(0, median(x), Inf), give `default`."""
    given = options(node).get(name)
    if given is None or (name == "breaks" and statistics_in(given)):
        return default
    return constant(given)


def statistics_in(option: Expr) -> list[Expr]:
    return [
        each for each in option.walk() if each.kind == "call" and own_name(each.value) in LEARNED_FUNCTIONS
    ]
