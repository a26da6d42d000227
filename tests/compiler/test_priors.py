"""Priors mean what they say, and the defaults are harmless where the data speak."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spvmp

SLEEP = spvmp.datasets.load("sleepstudy")


def test_a_normal_prior_gives_the_conjugate_posterior():
    rng = np.random.default_rng(0)
    x = rng.normal(50, 3, 4000)
    data = pd.DataFrame({"x": x, "y": 100 + 2 * x + rng.normal(0, 5, 4000)})
    priors = spvmp.Priors(normal={"Intercept": (90, 2), "x": (2.1, 0.02)})
    table = spvmp.fit("y ~ x", data, priors=priors).parameters()
    matrix, prior_precision = np.column_stack([np.ones(4000), x]), np.diag([2.0**-2, 0.02**-2])
    noise = table.loc["sigma", "mean"] ** 2
    covariance = np.linalg.inv(matrix.T @ matrix / noise + prior_precision)
    mean, sds = (
        covariance @ (data["y"] @ matrix / noise + prior_precision @ [90, 2.1]),
        np.diag(covariance) ** 0.5,
    )
    assert_allclose((table["mean"][:2] - mean) / sds, 0, atol=0.02)
    assert_allclose(table["sd"][:2], sds, rtol=0.01)


def test_a_prior_that_the_data_cannot_move_comes_back_in_the_users_units():
    scales = {"sd(Intercept | Subject)": 0.02, "sd(Days | Subject)": 0.001}
    priors = spvmp.Priors(half_t={name: (scale, 5) for name, scale in scales.items()})
    noise = SLEEP.assign(Reaction=np.random.default_rng(0).normal(0, 50, len(SLEEP)))
    draws = spvmp.fit("Reaction ~ Days + (Days | Subject)", noise, priors=priors).draws(8000, seed=0)
    for name, scale in scales.items():
        assert_allclose(draws[name].quantile([0.5, 0.9]), scale * stats.t.ppf([0.75, 0.95], 5), rtol=0.15)


@pytest.mark.parametrize("formula", ["y ~ x + I(x^2) + I(x^3)", "y ~ x * z * f", "y ~ s(x) + z + (1 | g)"])
def test_the_default_agrees_with_diffuse_on_informative_data(formula):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"x": rng.uniform(20, 22, 1500), "z": rng.normal(5, 1, 1500), "f": rng.choice(["a", "b"], 1500)}
    )
    data["g"] = rng.integers(100, size=1500)
    effects = rng.normal(0, 0.3, (100, 2))[data["g"]]
    data["y"] = (
        (data["x"] - 21) ** 3 * data["z"] + effects[:, 0] + effects[:, 1] * data["z"] + rng.normal(size=1500)
    )
    default, diffuse = (spvmp.fit(formula, data, priors=each).parameters() for each in (None, "diffuse"))
    fixed = ~default.index.str.contains(r"\|")
    assert_allclose(((default["mean"] - diffuse["mean"]) / diffuse["sd"])[fixed], 0, atol=0.05)
    assert_allclose((default["sd"] / diffuse["sd"])[fixed], 1, atol=0.03)


@pytest.mark.parametrize(
    ("first", "second"),
    [("f + (f | g)", "C(f, Sum) + (C(f, Sum) | g)"), ("x + (x | g)", "I(x + 50) + (I(3 * x + 9) | g)")],
)
def test_the_default_ignores_coding_and_origin(first, second):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"x": rng.normal(size=150), "f": rng.choice(list("abc"), 150), "g": np.arange(150) % 10}
    )
    data["y"] = rng.normal(size=10)[data["g"]] + rng.normal(size=150)
    one, other = (spvmp.fit(f"y ~ {terms}", data).predict() for terms in (first, second))
    assert_allclose((one["mean"] - other["mean"]) / one["sd"], 0, atol=0.1)
    assert_allclose(one["sd"], other["sd"], rtol=0.06)


def test_two_groups_give_a_finite_and_honest_interval():
    two = SLEEP[SLEEP["Subject"].isin(SLEEP["Subject"].unique()[:2])]
    table = spvmp.fit("Reaction ~ 1 + (1 | Subject)", two).parameters()
    means = two.groupby("Subject")["Reaction"].mean()
    assert table.loc["Intercept", "lower"] < means.min() < means.max() < table.loc["Intercept", "upper"]
    assert table.loc["sd(Intercept | Subject)", "upper"] < 10 * two["Reaction"].std()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"normal": {"Dayz": (0, 1)}}, "Did you mean 'Days'"),
        ({"normal": {"sigma": (0, 1)}}, "No normal prior applies to 'sigma'"),
        ({"normal": {"Days": (0, 0)}}, "positive spread"),
        ({"normal": {"Days": 3}}, r"must be \(mean, sd\)"),
        ({"half_t": {"sigma": float("nan")}}, "finite"),
        ({"half_t": [1]}, "takes a dict"),
        ({"base": "flat"}, "'default' or 'diffuse'"),
        ({"half_t": {"sd(Days | Subject)": (1, 3), "sd(Intercept | Subject)": (1, 4)}}, "same degrees"),
    ],
)
def test_bad_priors_are_refused(arguments, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        spvmp.model("Reaction ~ Days + (Days | Subject)", SLEEP, priors=spvmp.Priors(**arguments))
