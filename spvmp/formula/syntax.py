"""The syntax tree of a formula, with R's precedence. Python's spellings of operators are accepted."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

from spvmp.formula.tokens import Misplaced, Place, Token, quote, tokenize

# Released programs may have functions of these names, which then keep their meaning under this prefix.
SHADOWABLE, THEIRS = ("quantile", "strata"), "your "
MAX_DEPTH = 40

_BINDING = {
    "~": 1,
    **dict.fromkeys(["|", "||"], 2),
    "&": 3,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/", "%", "//"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    ":": 10,
    **dict.fromkeys(["^", "**"], 11),
}
_PREFIX_BINDING = {"~": 9, "!": 4, "+": 9, "-": 9}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_TOO_DEEP = f"The formula nests brackets or operators too deeply; the limit is {MAX_DEPTH} levels."


@dataclass(frozen=True)
class Expr:
    """An expression, equal to any other with the same `text`, which is its tidied source.

    `kind` says what `value` is: a column's "name", a "literal", the function of a "call", or the symbol
    of a "unary" or "binary" operator. A "sum" holds any number of operands, the subtracted ones under
    a unary minus, and "brackets" hold one.
    """

    text: str
    kind: str = field(compare=False)
    value: Any = field(compare=False)
    operands: tuple["Expr", ...] = field(compare=False)
    keywords: dict[str, "Expr"] = field(compare=False)
    start: int = field(compare=False)
    end: int = field(compare=False)
    depth: int = field(compare=False)

    @property
    def label(self) -> str:
        """The name that results give it: a lone column needs no backticks."""
        return self.value if self.kind == "name" and self.text == quote(self.value) else self.text

    @property
    def bare(self) -> "Expr":
        """The expression inside any brackets."""
        return self.operands[0].bare if self.kind == "brackets" else self

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def applies(self, *symbols: str) -> bool:
        return self.kind == "binary" and self.value in symbols

    def option(self, name: str) -> Token:
        """The place of one `name=value`."""
        value = self.keywords[name]
        return Token("option", name, max(value.start - len(name) - 1, 0), value.end)

    def walk(self) -> Iterator["Expr"]:
        yield self
        for child in (*self.operands, *self.keywords.values()):
            yield from child.walk()


def column(name: str, place: Place) -> Expr:
    return Expr(quote(name), "name", name, (), {}, place.start, place.end, 0)


def read(formula: str, theirs: Container[str] = ()) -> Expr:
    """The tree of a whole formula. Calls to `theirs` are marked as the caller's own."""
    return _Reader(tokenize(formula), theirs).whole()


def marked(function: str) -> str:
    return f"{THEIRS}{function}" if function in SHADOWABLE else function


def _node(
    text: str,
    kind: str,
    value: Any,
    operands: list[Expr],
    ends: tuple[Place, Place],
    keywords: dict[str, Expr] | None = None,
) -> Expr:
    keywords = keywords or {}
    depth = 1 + max((child.depth for child in (*operands, *keywords.values())), default=0)
    node = Expr(text, kind, value, tuple(operands), keywords, ends[0].start, ends[1].end, depth)
    if depth > MAX_DEPTH:
        raise Misplaced(node, _TOO_DEEP)
    return node


class _Reader:
    """Precedence climbing over a list of tokens."""

    def __init__(self, tokens: list[Token], theirs: Container[str]) -> None:
        self._tokens, self._theirs = tokens[::-1], theirs
        self._depth = 0

    def whole(self) -> Expr:
        if self._next.text == "~":
            raise Misplaced(self._next, "Name the response before the ~, as in y ~ x.")
        tree = self._expression(0)
        if self._next.kind != "end":
            raise self._unexpected()
        return tree

    @property
    def _next(self) -> Token:
        return self._tokens[-1]

    def _expression(self, floor: int) -> Expr:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise Misplaced(self._next, _TOO_DEEP)
        left = self._operand()
        while (binding := _BINDING.get(self._next.text, 0)) > floor:
            if binding == _BINDING["+"]:
                left = self._sum(left)
            else:
                left = self._comparisons(left) if binding == _BINDING["<"] else self._binary(left, binding)
        self._depth -= 1
        return left

    def _binary(self, left: Expr, binding: int) -> Expr:
        symbol = self._tokens.pop().text
        right = self._expression(binding - (binding == _BINDING["^"]))
        text = f"{left.text}:{right.text}" if symbol == ":" else f"{left.text} {symbol} {right.text}"
        return _node(text, "binary", symbol, [left, right], (left, right))

    def _comparisons(self, first: Expr) -> Expr:
        """As in Python, a < x < b is a < x and x < b."""
        whole = link = self._binary(first, _BINDING["<"])
        while _BINDING.get(self._next.text) == _BINDING["<"]:
            link = self._binary(link.operands[1], _BINDING["<"])
            last = link.operands[1]
            text = f"{whole.text} {link.value} {last.text}"
            if last.text in _TRUTHS:
                # In x > 0 == TRUE, only the comparison can be true.
                whole = _node(text, "binary", link.value, [whole, last], (first, last))
            else:
                whole = _node(text, "binary", "&", [whole, link], (first, last))
        return whole

    def _sum(self, first: Expr) -> Expr:
        operands, words = [first], [first.text]
        while self._next.text in ("+", "-"):
            sign = self._tokens.pop()
            operand = self._expression(_BINDING["+"])
            words += [sign.text, operand.text]
            if sign.text == "-":
                operand = _node(f"-({operand.text})", "unary", "-", [operand], (sign, operand))
            operands.append(operand)
        return _node(" ".join(words), "sum", None, operands, (first, operands[-1]))

    def _operand(self) -> Expr:
        token = self._next
        if token.kind == "end":
            raise Misplaced(token, "The formula ends where a term should follow.")
        self._tokens.pop()
        if token.text in _PREFIX_BINDING:
            operand = self._expression(_PREFIX_BINDING[token.text])
            return _node(token.text + operand.text, "unary", token.text, [operand], (token, operand))
        if token.text in _CLOSING:
            return self._bracketed(token)
        if token.kind == "symbol":
            raise Misplaced(token, f"A term is missing before this {token.text}.")
        if token.kind == "name" and self._next.text == "(":
            return self._call(token)
        if token.kind == "quoted":
            return column(token.text[1:-1], token)
        if token.kind == "name" and token.text not in _TRUTHS:
            return column(token.text, token)
        value = _literal(token)
        return _node(
            token.text if token.kind == "name" else repr(value), "literal", value, [], (token, token)
        )

    def _call(self, name: Token) -> Expr:
        operands, keywords, listed, closing = self._arguments(self._tokens.pop())
        text, ends = f"{name.text}({listed})", (name, closing)
        if name.text != "Q":
            function = marked(name.text) if name.text in self._theirs else name.text
            return _node(text, "call", function, operands, ends, keywords)
        if keywords or len(operands) != 1 or operands[0].kind != "literal":
            raise Misplaced(name, 'Q takes one column\'s name in quotes, as in Q("body mass").')
        return _node(text, "name", str(operands[0].value), [], ends)

    def _bracketed(self, opening: Token) -> Expr:
        operands, keywords, listed, closing = self._arguments(opening)
        ends = opening, closing
        if keywords:
            raise Misplaced(opening, "Only a function takes name=value options. To compare, write ==.")
        if opening.text == "[" or len(operands) != 1:
            return _node(f"{opening.text}{listed}{closing.text}", "call", "c", operands, ends)
        if opening.text == "{":
            return _node(f"I({listed})", "call", "I", operands, ends)
        return _node(f"({listed})", "brackets", None, operands, ends)

    def _arguments(self, opening: Token) -> tuple[list[Expr], dict[str, Expr], str, Token]:
        """The operands, the keywords, their text and the closing bracket."""
        operands, words = [], []
        keywords: dict[str, Expr] = {}
        while self._next.text != _CLOSING[opening.text]:
            if self._next.kind == "end":
                raise Misplaced(opening, f"This {opening.text} is never closed.")
            if self._next.kind == "name" and self._tokens[-2].text == "=":
                name, _ = self._tokens.pop(), self._tokens.pop()
                if name.text in keywords:
                    raise Misplaced(name, f"The option {name.text} is given twice.")
                keywords[name.text] = self._expression(0)
                words.append(f"{name.text}={keywords[name.text].text}")
            else:
                operands.append(self._expression(0))
                words.append(operands[-1].text)
            if self._next.text == ",":
                self._tokens.pop()
            elif self._next.text not in (_CLOSING[opening.text], ""):
                raise self._unexpected()
        return operands, keywords, ", ".join(words), self._tokens.pop()

    def _unexpected(self) -> Misplaced:
        token = self._next
        if token.text in _CLOSING.values():
            return Misplaced(token, f"This {token.text} closes no bracket of its kind.")
        if token.text == "=":
            return Misplaced(token, "Write ~ between the response and the terms, and == to compare.")
        return Misplaced(
            token,
            f"An operator such as + is missing before {token.text}. "
            "Put `backticks` round a column name that has spaces or symbols, or starts with a digit.",
        )


def _literal(token: Token) -> bool | int | float | str:
    if token.kind == "name":
        return _TRUTHS[token.text]
    if token.kind == "text":
        return token.text[1:-1]
    digits = token.text.removesuffix("L")
    return int(digits) if digits.isdigit() and len(digits) < 19 else float(digits)
