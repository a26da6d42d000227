import contextlib

import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spvmp.errors import SpvmpError
from spvmp.formula import parse


def written(products):
    return [":".join(node.text for node in product) or "1" for product in products]


@pytest.mark.parametrize(
    "right",
    [
        "a * b * c",
        "(a + b + c)^2 - a:b",
        "(a + b):(c + d)",
        "a / b / c",
        "(a + b) / c",
        "a / (b + c)",
        "a + b:a + a:b + a:a",
        "0 + a",
        "a - 1",
        "-1 + a + 1",
        "a * b - a",
        "(a + b) ** 3",
    ],
)
def test_the_algebra_agrees_with_formulaic(right):
    expected = [str(term) for term in formulaic.Formula(f"y ~ {right}").rhs]
    assert written(parse(f"y ~ {right}").fixed) == expected


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(x | g)", [(["1", "x"], "g", True)]),
        ("(0 + x | g)", [(["x"], "g", True)]),
        ("(x - 1 | g)", [(["x"], "g", True)]),
        ("(x || g)", [(["1", "x"], "g", False)]),
        ("(1 | a/b/c)", [(["1"], "a", True), (["1"], "a:b", True), (["1"], "a:b:c", True)]),
        ("(1 | b %in% a)", [(["1"], "b:a", True)]),
        ("(z + s(x) | g)", [(["1", "z", "x"], "g", True)]),
        ("(1 | g) + ((1|g))", [(["1"], "g", True)]),
    ],
)
def test_group_terms(term, expected):
    groups = parse(f"y ~ {term}").groups
    assert [
        (written(each.effects), *written([each.grouping]), each.correlated) for each in groups
    ] == expected


def test_a_tensors_options_go_to_its_margins():
    (term,) = parse("y ~ te(lon, lat, hour, d=c(2, 1), k=c(15, 6), bs=c('tp', 'cc'), period=24)").smooths
    assert [
        (len(each.arguments), each.options["k"], each.options.get("period")) for each in term.margins
    ] == [
        (2, 15, None),
        (1, 6, 24),
    ]


def test_a_dot_is_every_other_column():
    assert written(parse("log(y) ~ . - b", ["a", "b", "y", "c d"]).fixed) == ["1", "a", "`c d`"]


def test_terms_remember_their_position():
    text = "y ~\n  x + s(age,k=5)"
    node = parse(text).smooths[0].node
    assert text[node.start : node.end] == "s(age,k=5)"


PIECES = [
    *"xz.01()[]{}~+-*/:^|,=`'\" ",
    "s(",
    "te(",
    "offset(",
    "k=",
    "by=",
    "bs='re'",
    "range=",
    "c(",
    "1e999",
]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map(lambda pieces: "y ~ " + "".join(pieces)))
def test_any_string_parses_or_is_refused(text):
    with contextlib.suppress(SpvmpError):
        parse(text)
