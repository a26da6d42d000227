"""Formulas as users of R, patsy and formulaic type them."""

import numpy as np
import pytest
from samples import assert_agree, assert_same_fit, fit, refused, sample
from scipy import special

import spvmp

DATA = sample()


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("I(day^2)", DATA.day**2),
        ("I(-day^2 + 2 * day)", -(DATA.day**2) + 2 * DATA.day),
        ("I(2 * day^2)", 2 * DATA.day**2),
        ("I(2^-day)", 0.5**DATA.day),
        ("log(day^2 + 1)", np.log(DATA.day**2 + 1)),
        ("{day**2}", DATA.day**2),
        ("sqrt(x)", np.sqrt(DATA.x)),
        ("sin(2*pi*t)", np.sin(2 * np.pi * DATA.t)),
        ("log(x, 2)", np.log2(DATA.x)),
        ("np.log(x)", np.log(DATA.x)),
        ("I(day %% 3)", DATA.day % 3),
        ("pmax(x - 4, 0)", np.maximum(DATA.x - 4, 0)),
        ("ifelse(f == 'a' & x > 3, z, 0)", DATA.z * (DATA.f == "a") * (DATA.x > 3)),
        ("I(f %in% c('a', 'c'))", 1 * (DATA.f != "b")),
        ("I((x > 4) == TRUE)", 1 * (DATA.x > 4)),
        ("scale(x, scale=FALSE)", DATA.x - DATA.x.mean()),
        ("I((x - median(x)) / sd(x))", (DATA.x - DATA.x.median()) / DATA.x.std()),
    ],
)
def test_expressions_mean_what_they_do_in_r(written, values):
    expected = fit("y ~ v", DATA.assign(v=values)).parameters()
    assert_agree(fit(f"y ~ {written}", DATA).parameters(), expected)


@pytest.mark.parametrize("function", ["factor", "as.factor", "C"])
def test_numbers_made_a_factor(function):
    found = fit(f"y ~ {function}(day)", DATA)
    assert found.parameters().index[1] == f"{function}(day)[T.1]"
    assert_same_fit(found, fit("y ~ d", DATA.assign(d="day " + DATA.day.astype(str))))


def test_names_with_dots():
    found = fit(
        "log(MPG.city) ~ log(Rev.per.mile)", DATA.rename(columns={"t": "MPG.city", "x": "Rev.per.mile"})
    )
    assert_same_fit(found, fit("v ~ w", {"v": np.log(DATA.t), "w": np.log(DATA.x)}))


@pytest.mark.parametrize(
    ("theirs", "ours", "named"),
    [
        ('s(x, bs="cr")', "s(x)", "O'Sullivan"),
        ('s(x, bs="tp")', "s(x)", "O'Sullivan"),
        ('s(x, bs="ps", m=2)', "s(x)", "O'Sullivan"),
        ('s(g, bs="re")', "(1 | g)", "(1 | g)"),
        ('s(z, f, bs="re")', "(0 + z | f)", "(0 + z | f)"),
        ('s(x, g, bs="fs", k=5, m=1)', "(s(x, k=5) | g)", "(s(x) | g)"),
    ],
)
def test_mgcv_bases_become_our_nearest_term(theirs, ours, named):
    found = fit(f"y ~ {theirs}", DATA)
    assert_same_fit(found, fit(f"y ~ {ours}", DATA))
    assert named in " ".join(str(found.summary()).split())


def test_patsy_spellings_work_at_prediction_too():
    data = DATA.rename(columns={"z": "body mass"})
    found = fit('y ~ Q("body mass") + C(f, Treatment("b")) + np.log(x)', data)
    assert "C(f, Treatment('b'))[T.a]" in found.parameters().index
    assert_agree(found.predict(data.tail(3)), fit("y ~ z + f + log(x)", DATA).predict().tail(3))


def test_the_callers_own_functions_work_at_prediction_too():
    def hinge(x, at):
        return (x - at).clip(lower=0)

    def sqrt(x):
        return x**2

    found = spvmp.fit("y ~ hinge(x, at=4) + special.erf(z) + sqrt(t)", DATA)
    columns = DATA.assign(a=hinge(DATA.x, 4), b=special.erf(DATA.z), c=sqrt(DATA.t))
    assert_agree(found.predict(DATA.tail(3)), fit("y ~ a + b + c", columns).predict().tail(3))


def test_a_function_that_looks_at_other_rows_is_refused():
    with refused("depends on the other rows"):
        fit("y ~ demean(x)", DATA, functions={"demean": lambda x: x - x.mean()})


@pytest.mark.parametrize("name", ["body mass", "a+b", "größe (€)", "s", "C", "class", "yield", "pi", "2nd"])
def test_awkward_names_work_in_every_position(name):
    written = name if name.isidentifier() else f"`{name}`"
    formula = "{y} ~ log({t}) + C({f}) + s({x}, k=5, by={f}) + ({z} | {g}) + offset({day})"
    plain = {column: column for column in DATA}
    expected = fit(formula.format(**plain), DATA, method="mean_field")
    for column in "y", "t", "f", "x", "z", "g", "day":
        renamed = DATA.rename(columns={column: name})
        found = fit(formula.format(**plain | {column: written}), renamed, method="mean_field")
        assert_agree(found.predict(renamed), expected.predict())


@pytest.mark.parametrize(
    ("written", "corrected"),
    [
        ("y ~ x + 1 | g", r"y ~ x \+ \(1 \| g\)"),
        ("y ~ x + 1 + z | g + f", r"y ~ x \+ \(1 \+ z \| g\) \+ f"),
        ("y ~ 1 | g + 1 | f", r"y ~ \(1 \| g\) \+ \(1 \| f\)"),
    ],
)
def test_a_bar_without_brackets_is_corrected(written, corrected):
    with refused(corrected):
        fit(written, DATA)


@pytest.mark.parametrize(("slope", "group"), [("g", "x"), ("f", "x"), ("C(g)", "weight")])
def test_a_continuous_variable_after_the_bar(slope, group):
    with refused(rf"Did you mean \({group} \| {slope[0]}"):
        fit(f"y ~ ({slope} | {group})", DATA.assign(weight=(DATA.x * 100).round()))


@pytest.mark.parametrize(
    ("formula", "message", "underlined"),
    [
        ("y ~ x + dya", "Did you mean day", "dya"),
        ("y ~ s(X)", "Did you mean x", "X"),
        ("y ~ sqr(x)", "Did you mean sqrt", "sqr(x)"),
        ("y ~ s(x, peroid=3)", "Did you mean period", "peroid=3"),
        ("y ~ poly(x, degre=3)", "Did you mean degree", "degre=3"),
        ("y ~ s(x + (1 | g)", "never closed", "("),
        ("y ~ s(x)) + z", "closes no bracket", ")"),
        ("y ~ body mass", "backticks", "mass"),
    ],
)
def test_mistakes_are_pointed_at(formula, message, underlined):
    with refused(message) as caught:
        fit(formula, DATA)
    *_, line, marks = str(caught.value).splitlines()
    assert line[marks.index("^") : len(marks)] == underlined


@pytest.mark.parametrize("right", ["1", "(1 | g)", "offset(log(t))", "x + s(x)", "0 + (1 | g)"])
def test_slight_models_fit_and_predict(right):
    found = fit(f"count ~ {right}", DATA, "poisson")
    predicted = found.predict(DATA.drop(columns="count"))
    assert found.converged
    assert np.isfinite(predicted).all(axis=None)
    assert predicted["mean"].mean() == pytest.approx(DATA["count"].mean(), rel=0.15)


def test_a_line_beside_its_own_smooth_changes_nothing():
    assert_same_fit(spvmp.fit("y ~ x + s(x)", DATA), fit("y ~ s(x)", DATA))


@pytest.mark.parametrize(
    ("right", "spelling"),
    [
        ("x^2", r"I\(x \^ 2\)"),
        ("f * s(x)", r"s\(x, by=f\)"),
        ("ns(x, df=3)", r"s\(x\)"),
        ("s(x, fx=TRUE)", "always penalised"),
        ("s(x, sp=0.1)", "Priors"),
        ("s(x, by=f, id=1)", r"\(s\(x\) \| g\)"),
        ('s(g, bs="mrf")', r"\(1 \| region\)"),
        ("(1 | g + f)", r"\(1 \| a\) \+ \(1 \| b\)"),
        ("(1 | g) + (x | g)", r"\(0 \+ x \| g\)"),
        ("ar1(0 + day | g)", r"\(x \|\| g\)"),
        ("poly(x, z, degree=2)", "one variable"),
        ("d$x", "name alone"),
    ],
)
def test_what_we_lack_is_refused_with_our_spelling(right, spelling):
    with refused(spelling):
        fit(f"y ~ {right}", DATA)
