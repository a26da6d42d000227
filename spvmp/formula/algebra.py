"""Wilkinson and Rogers' algebra of terms: + - : * / ^ and %in%."""

from collections.abc import Iterable, Sequence

from spvmp.formula.smooths import SMOOTHS
from spvmp.formula.syntax import Expr, column
from spvmp.formula.terms import Product
from spvmp.formula.tokens import Misplaced

MAX_TERMS = 1000
MAX_ORDER = 8
_MAX_PAIRS = 50 * MAX_TERMS
_TOO_MANY = f"This expands to too many terms; the limit is {MAX_TERMS:,}."


def expand(node: Expr, others: Sequence[str] = ()) -> list[Product]:
    """The distinct products that `node` stands for. A lone dot stands for the columns `others`."""
    node = node.bare
    _refuse_special(node)
    if node.kind == "sum":
        products: list[Product] = []
        for operand in node.operands:
            products = add(products, operand, others)
        return products
    if node.kind == "binary":
        return distinct(_combine(node, others), node)
    if node.text == ".":
        return distinct([(column(name, node),) for name in others], node)
    if node.text == "1":
        return [()]
    if node.kind in ("literal", "unary"):
        raise Misplaced(node, f"{node.text} is not a term. Arithmetic goes inside I(), as in I(2 * x).")
    return [(node,)]


def add(products: list[Product], operand: Expr, others: Sequence[str]) -> list[Product]:
    """`products` with one more operand of a sum added or removed."""
    subtracted = operand.kind == "unary" and operand.value == "-"
    if operand.kind == "unary" and operand.value in "+-":
        operand = operand.operands[0]
    if operand.text == "0":
        subtracted, changed = not subtracted, list[Product]([()])
    else:
        changed = expand(operand, others)
    if not subtracted:
        return distinct(products + changed, operand)
    unwanted = {frozenset(product) for product in changed}
    return [product for product in products if frozenset(product) not in unwanted]


def distinct(products: Iterable[Product], place: Expr) -> list[Product]:
    """The first of each product, whatever the order of its expressions."""
    found: dict[frozenset[Expr], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), product)
        if len(product) > MAX_ORDER:
            raise Misplaced(place, f"This interaction has too many variables; the limit is {MAX_ORDER}.")
    if len(found) > MAX_TERMS:
        raise Misplaced(place, _TOO_MANY)
    return list(found.values())


def _combine(node: Expr, others: Sequence[str]) -> list[Product]:
    if not node.applies(":", "*", "/", "%in%", "^", "**"):
        raise Misplaced(node, f"{node.value} does not join terms. Write I({node.text}) for its value.")
    left = expand(node.operands[0], others)
    if node.applies("^", "**"):
        return _power(left, node)
    right = expand(node.operands[1], others)
    if node.applies(":"):
        return _cross(left, right, node)
    if node.applies("*"):
        return left + right + _cross(left, right, node)
    if node.applies("/"):
        return left + _cross([_joined(left)], right, node)
    return _cross(left, [_joined(right)], node)


def _power(products: list[Product], node: Expr) -> list[Product]:
    exponent = node.operands[1].bare
    if len(products) < 2 or type(exponent.value) is not int or exponent.value < 1:
        raise Misplaced(
            node, f"Between terms, ^ makes interactions, as in (a + b)^2. For a power write I({node.text})."
        )
    result = products
    for _ in range(min(exponent.value - 1, MAX_ORDER)):
        result = distinct(result + _cross(result, products, node), node)
    return result


def _cross(left: list[Product], right: list[Product], place: Expr) -> list[Product]:
    if len(left) * len(right) > _MAX_PAIRS:
        raise Misplaced(place, _TOO_MANY)
    return [_joined([first, second]) for first in left for second in right]


def _joined(products: list[Product]) -> Product:
    return tuple(dict.fromkeys(node for product in products for node in product))


def _refuse_special(node: Expr) -> None:
    if node.calls(*SMOOTHS):
        raise Misplaced(
            node,
            "A smooth can only be added to the other terms. Write f + s(x, by=f) for a curve per level, "
            "s(x, by=z) for a varying coefficient, or te(x, z) for a surface.",
        )
    if node.calls("offset") or node.applies("|", "||"):
        raise Misplaced(node, f"{node.text} can only be added to the other terms, with +.")
    if node.applies("~"):
        raise Misplaced(node, "A formula has only one ~.")
