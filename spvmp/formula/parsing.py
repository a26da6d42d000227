"""Sort a formula's operands into fixed effects, smooths, group terms and offsets."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field

from spvmp.errors import SpvmpError
from spvmp.formula import algebra, syntax
from spvmp.formula.smooths import SMOOTHS, SPLINE, Kinds, read_smooth
from spvmp.formula.syntax import Expr
from spvmp.formula.terms import Formula, GroupTerm, Product, SmoothTerm
from spvmp.formula.tokens import Misplaced, pointing_into

_BARS = ("|", "||")
_STRUCTURES = ("us", "diag", "cs", "ar1", "toep", "ou", "mat", "gau", "rr", "homdiag")


def parse(
    text: str,
    columns: Sequence[str] = (),
    factors: Container[str] = (),
    kinds: Kinds | None = None,
    theirs: Container[str] = (),
) -> Formula:
    """The terms of a formula.

    Only two spellings depend on the data: `y ~ .` needs the names of its `columns`, and mgcv's
    `s(g, x, bs="re")` needs to know which of them are `factors`. `kinds` are the registered kinds of term,
    and `theirs` the functions that the caller has redefined.

    >>> formula = parse("y ~ a * b + s(x) + (1 | g)")
    >>> [":".join(node.text for node in product) for product in formula.fixed]
    ['', 'a', 'b', 'a:b']
    """
    if not isinstance(text, str):
        raise SpvmpError(f'A formula is text, such as "y ~ s(x)", not {type(text).__name__}.')
    with pointing_into(text):
        tree = syntax.read(text, theirs)
        response, right = _sides(tree)
        others: list[str] = []
        if any(node.text == "." for node in right.walk()):
            taken = {node.value for node in response.walk() if node.kind == "name"}
            others = [name for name in columns if name not in taken]
        terms = _Sorter(others, factors, kinds or {}, notes=[])
        terms.sort(right)
        if not (terms.products or terms.smooths or terms.groups):
            raise Misplaced(right, "This leaves nothing to estimate. Keep the intercept, or add a term.")
        special = tuple(terms.smooths), tuple(terms.groups), tuple(terms.offsets)
        return Formula(text, response, terms.linear, *special, tuple(dict.fromkeys(terms.notes)))


def shared_terms(text: str) -> str:
    """A formula's right side with an intercept, and without its group terms and offsets.

    >>> shared_terms("y ~ 0 + a + s(x) + offset(z) + (1 | g)")
    'a + s(x)'
    """
    with pointing_into(text):
        operands = _operands(_sides(syntax.read(text))[1])
        kept = [node.text for node in operands if not (node.applies(*_BARS) or node.calls("offset"))]
    return " + ".join(each for each in kept if each not in ("0", "1", "-(0)", "-(1)")) or "1"


def left_side(text: str) -> Expr:
    with pointing_into(text):
        return _sides(syntax.read(text))[0]


def _sides(tree: Expr) -> tuple[Expr, Expr]:
    if not tree.applies("~"):
        raise Misplaced(tree, "A formula needs a ~ between the response and the terms, as in y ~ x.")
    response, right = tree.operands
    if response.applies("~"):
        raise Misplaced(right, 'A formula has only one ~. Give several as a list: ["y ~ x", "sigma ~ x"].')
    if response.applies("|"):
        raise Misplaced(
            response,
            "Write cbind(successes, trials - successes) for binomial counts, and weights= for weights.",
        )
    if right.applies(*_BARS):
        corrected = f"{response.text} ~ {_bracket_bars(right)}"
        raise Misplaced(right, f"A group term needs its own brackets. Did you mean {corrected}?")
    return response.bare, right


def _bracket_bars(node: Expr) -> str:
    """The likeliest meaning of `x + 1 | g + z`."""
    left, right = node.operands
    grouping, *after = (each.text for each in _operands(right))
    if left.applies(*_BARS):
        head, _, effects = _bracket_bars(left).rpartition(" + ")
        before = [head]
    else:
        words = [each.text for each in _operands(left)]
        first = next((place for place, word in enumerate(words) if word in ("0", "1")), len(words) - 1)
        before, effects = words[:first], " + ".join(words[first:])
    return " + ".join([*before, f"({effects} {node.value} {grouping})", *after])


def _operands(node: Expr) -> Iterator[Expr]:
    """The operands of a sum, through brackets that change nothing."""
    node = node.bare
    if node.kind != "sum":
        yield node
        return
    for operand in node.operands:
        inner = operand.bare
        subtracts = inner.kind == "sum" and any(each.kind == "unary" for each in inner.operands)
        yield from [inner] if subtracts else _operands(inner)


@dataclass
class _Sorter:
    others: Sequence[str]
    factors: Container[str]
    kinds: Kinds
    notes: list[str]
    products: list[Product] = field(default_factory=lambda: [()])
    smooths: list[SmoothTerm] = field(default_factory=list)
    groups: list[GroupTerm] = field(default_factory=list)
    offsets: list[Expr] = field(default_factory=list)

    @property
    def linear(self) -> tuple[Product, ...]:
        return tuple(sorted(self.products, key=len))

    def sort(self, side: Expr) -> None:
        seen = set()
        functions = [name for name, spelling in self.kinds.items() if spelling.function]
        for node in _operands(side):
            if node.applies(*_BARS) or node.calls("offset", *SMOOTHS, *functions):
                if node not in seen:
                    self._add_special(node)
                seen.add(node)
            elif node.calls(*_STRUCTURES) and node.operands and node.operands[0].applies(*_BARS):
                raise Misplaced(node, "Group effects are correlated, (x | g), or independent, (x || g).")
            else:
                self.products = algebra.add(self.products, node, self.others)
        for node in (each for product in self.products for each in product if each.calls(*functions)):
            raise Misplaced(
                node, f"{node.text} can only be added to the other terms. To vary it, give it by=."
            )

    def _add_special(self, node: Expr) -> None:
        if node.applies(*_BARS):
            self.groups += self._group_terms(node)
        elif node.calls("offset"):
            if len(node.operands) != 1 or node.keywords:
                raise Misplaced(node, "An offset takes one expression, as in offset(log(t)).")
            self.offsets.append(node.operands[0].bare)
        elif isinstance(term := read_smooth(node, self.factors, self.kinds, self.notes), GroupTerm):
            self.groups.append(term)
        else:
            self.smooths.append(term)

    def _group_terms(self, node: Expr) -> list[GroupTerm]:
        left, right = node.operands
        inner = _Sorter((), self.factors, self.kinds, self.notes)
        inner.sort(left)
        if inner.groups or inner.offsets:
            raise Misplaced(
                left, "Only slopes and curves go before the bar, as in (1 + x | g) or (s(x) | g)."
            )
        for curve in inner.smooths:
            if curve.by or len(curve.arguments) > 1:
                raise Misplaced(curve.node, "A curve for each group takes one variable and no by.")
            if (kind := curve.margins[0].kind) != SPLINE:
                raise Misplaced(
                    curve.node, f"A curve for each group cannot be of the kind {kind}. Give it by=."
                )
            if "cyclic" not in curve.margins[0].options:
                inner.products = algebra.distinct([*inner.products, curve.arguments], left)
        if not (inner.products or inner.smooths):
            raise Misplaced(left, "This gives the groups no effect. Write (1 | g) for their intercepts.")
        groupings = algebra.expand(right)
        if not groupings or () in groupings or (right.bare.kind == "sum" and len(groupings) > 1):
            raise Misplaced(
                right, "After the bar write g, a:b or a/b. Crossed factors are (1 | a) + (1 | b)."
            )
        curves = tuple(inner.smooths)
        return [GroupTerm(node, inner.linear, curves, each, node.value == "|") for each in groupings]
