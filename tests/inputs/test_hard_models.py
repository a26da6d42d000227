"""Wild scales, thin data and oversize requests."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_agree, assert_same_fit, fit, refused, sample, warns

import spvmp
from spvmp.inference.vmp.message_passing import MessagePassing

DATA = sample()


@pytest.mark.parametrize(
    "right",
    ["x", "s(x)", "x * z", "f / x", "f + s(x, by=f, k=6)", "poly(x, 3)", "te(x, z, k=4)", "x + (1 | g)"],
)
@pytest.mark.parametrize("x", [DATA.x * 1e6, DATA.x * 1e-9, DATA.x + 1e9], ids=["large", "small", "far"])
def test_a_predictors_units_and_origin(right, x):
    assert_same_fit(fit(f"y ~ {right}", DATA.assign(x=x)), fit(f"y ~ {right}", DATA), 0.02)


def test_a_raw_cubic_in_years():
    assert_same_fit(fit("y ~ x + I(x^2) + I(x^3)", DATA.assign(x=DATA.x + 2000)), fit("y ~ poly(x, 3)", DATA))


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9)])
def test_the_responses_units_and_origin(scale, shift):
    formula = "y ~ s(x) + (z | g)"
    found = fit(formula, DATA.assign(y=DATA.y * scale + shift)).predict()
    undone = pd.DataFrame({"mean": (found["mean"] - shift) / scale, "sd": found["sd"] / scale})
    assert_agree(undone, fit(formula, DATA).predict(), 0.02)


def test_a_value_far_beyond_the_rest_is_noticed():
    with warns("very far beyond the rest"):
        spvmp.model("y ~ s(x)", DATA.assign(x=DATA.x.mask(DATA.index == 0, 999_999)))


def test_counts_in_the_millions():
    truth = 5e6 * np.exp(0.3 * DATA.z + 0.1 * DATA.x)
    found = fit("n ~ z + s(x) + (1 | g)", DATA.assign(n=np.random.default_rng(0).poisson(truth)), "poisson")
    assert found.converged
    np.testing.assert_allclose(found.predict()["mean"], truth, rtol=1e-3)


@pytest.mark.parametrize("v", [DATA.day % 5, DATA.day % 3, DATA.x.where(DATA.index < 12, 0)])
def test_few_distinct_values_get_a_smaller_basis(v):
    found = fit("y ~ s(v, k=20)", DATA.assign(v=v))
    assert found.converged
    assert f"k={max(v.nunique(), 4)}, not 20" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(one)", "at least 3 distinct values"),
        ("y ~ s(won)", "at least 3 distinct values"),
        ("y ~ te(x, won)", "at least 3 distinct values"),
        ("y ~ (s(won) | g)", "at least 3 distinct values"),
        ("y ~ f + s(ifelse(f == 'b', won, x), by=f)", r"f\[b\] has no room to bend"),
        ("y ~ s(x, I(2 * x))", "not along a line"),
        ("y ~ same", "only one level"),
        ("y ~ C(one)", "only one level"),
        ("y ~ (1 | same)", "only one group"),
        ("y ~ (one | g)", "constant or collinear"),
        ("one ~ x", "constant"),
    ],
)
def test_what_does_not_vary_is_refused(formula, message):
    with refused(message):
        fit(formula, DATA.assign(one=1.0, same="a"))


@pytest.mark.parametrize(
    ("formula", "family", "term"),
    [("I(z > 0) ~ z", "logistic", "z"), ("I(count * (f != 'c')) ~ f", "poisson", "f = 'c'")],
)
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_separation_is_finite_and_named(formula, family, term):
    with warns(rf"(?s)(?=.*prior).*{term}"):
        found = spvmp.fit(formula, DATA, family)
    assert np.isfinite(found.parameters()).all(axis=None)


@pytest.mark.parametrize("v", [2 * DATA.x - DATA.z + 1, 0.1 + 0 * DATA.x, 1.0 * (DATA.f == "b"), 0 * DATA.x])
def test_collinear_columns_are_named(v):
    data = DATA.assign(v=v)
    with warns("Dropped 'v'"):
        found = spvmp.fit("y ~ x + z + f + v", data)
    assert_agree(found.predict(data), fit("y ~ x + z + f", DATA).predict())
    with warns("say nothing of row 0"):
        found.predict(data.head(1).assign(v=77))


def test_an_empty_cell_is_named():
    empty = (DATA.f == "c") & (DATA.h == "v")
    data = DATA[~empty]
    with warns(r"f\[T.c\]:h\[T.v\]"):
        found = spvmp.fit("y ~ f * h", data, priors="diffuse")
    np.testing.assert_allclose(
        found.predict(data)["mean"], data.groupby(["f", "h"]).y.transform("mean"), atol=1e-6
    )
    with warns("empty"):
        found.predict(DATA[empty])


def test_groups_that_do_not_differ():
    found = fit("z ~ (1 | g)", DATA)
    spread = found.parameters().loc["sd(Intercept | g)"]
    assert found.converged
    assert spread["lower"] < 0.05 < spread["upper"] < 0.8


def test_three_groups_leave_their_spread_uncertain():
    found = fit("y ~ s(x) + z + (1 | f)", DATA)
    spread = found.parameters().loc["sd(Intercept | f)"]
    assert found.converged
    assert spread["upper"] > 5 * spread["lower"]


def test_groups_of_one_row():
    mostly_alone = DATA.assign(g=np.where(DATA.index < 60, DATA.g, DATA.index))
    for found in (
        fit("y ~ s(x) + (1 | g)", mostly_alone),
        fit("count ~ (1 | x)", DATA.assign(x=DATA.index), "poisson"),
    ):
        spread = found.parameters().filter(like="sd(", axis=0).iloc[0]
        assert found.converged
        assert 0 < spread["lower"] < spread["upper"] < 2


def test_one_gaussian_row_in_every_group_is_refused():
    with refused("one row"):
        fit("y ~ x + (1 | g)", DATA.assign(g=DATA.index))


def test_more_wiggle_than_k_allows():
    data = sample(500).assign(y=lambda d: np.sin(5 * d.x) + 0.2 * d.z)
    with warns("Raise its k"):
        spvmp.fit("y ~ s(x, k=6)", data)


def test_no_convergence(monkeypatch):
    run = MessagePassing.run
    monkeypatch.setattr(MessagePassing, "run", lambda *arguments: (run(*arguments)[0], False))
    with warns("did not converge"):
        found = spvmp.fit("count ~ s(x) + (1 | g)", DATA, "poisson", method="mean_field")
    assert not found.converged
    assert "NOT converged" in str(found.summary())


@pytest.mark.parametrize(
    "right",
    [
        "s(x, k=10**6)",
        "s(x, k=1000000)",
        "te(x, z, t, k=100)",
        "id",
        "C(n)",
        "s(x, by=id)",
        "(id | g)",
        "C(n %% 900):C(n %% 901):C(n %% 907)",
        "(" * 10_000 + "x" + ")" * 10_000,
        "log(" * 1000 + "x" + ")" * 1000,
        "x" + " * x" * 3000,
        "(" + " + ".join(f"I(x^{power})" for power in range(40)) + ")^9",
    ],
    ids=lambda right: right[:20],
)
def test_oversize_requests_are_refused_against_a_limit(right, large):
    with refused("limit"):
        fit(f"y ~ {right}", large)


@pytest.fixture(scope="module")
def large():
    return sample(100_000).assign(n=lambda d: d.index, id=lambda d: "id" + d.n.astype(str))
