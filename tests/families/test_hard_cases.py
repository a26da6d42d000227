"""Boundaries, outliers and refusals, and posteriors that can be had another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import spvmp

pytestmark = pytest.mark.filterwarnings("error")
ROBUST = ["student_t", spvmp.Quantile(0.5)]
X = np.linspace(0, 1, 300)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(X))


@pytest.mark.parametrize(
    "family, value", [("gamma", 0.0), ("negative_binomial", 1.5), ("negative_binomial", -1)]
)
def test_a_response_out_of_range_is_refused_by_row(family, value):
    with pytest.raises(spvmp.SpvmpError, match=f"row 2 has {value:g}"):
        spvmp.fit("y ~ 1", {"y": [1, 2, value, 4]}, family)


def test_overdispersed_counts_suggest_the_negative_binomial():
    data = {"x": X, "y": np.random.default_rng(0).negative_binomial(1, 0.1, len(X))}
    with pytest.warns(spvmp.SpvmpWarning, match='family="negative_binomial"'):
        spvmp.fit("y ~ x", data, "poisson")


@pytest.mark.parametrize("log_mean", [1, 14])
def test_poisson_counts_give_the_poisson_fit(log_mean):
    data = {"x": X, "y": np.random.default_rng(0).poisson(np.exp(log_mean + X))}
    wide, plain = (
        spvmp.fit("y ~ x", data, each).parameters().loc["x"] for each in ("negative_binomial", "poisson")
    )
    assert abs(wide["mean"] - plain["mean"]) < 0.2 * plain["sd"]
    assert 1 <= wide["sd"] / plain["sd"] < 1.15


def test_normal_errors_give_the_gaussian_fit():
    data = {"x": X, "y": X + noise()}
    t, plain = (spvmp.fit("y ~ x", data, each).parameters() for each in ("student_t", "gaussian"))
    assert t.loc["x"].to_numpy() == pytest.approx(plain.loc["x"].to_numpy(), abs=0.05)
    assert t.loc["df", "lower"] > 5


@pytest.mark.parametrize("family", ROBUST)
def test_gross_outliers_leave_the_curve_and_groups_alone(family):
    g = np.arange(len(X)) % 50
    truth = np.sin(6 * X) + noise(1)[g]
    y = truth + 0.3 * noise() + 1e6 * (np.arange(len(X)) % 61 == 0)
    fit = spvmp.fit("y ~ s(x) + (1 | g)", {"x": X, "y": y, "g": g}, family, method="mean_field")
    assert np.std(fit.predict()["mean"] - truth) < 0.25


@pytest.mark.parametrize("family", ROBUST)
def test_a_small_level_far_from_the_rest_is_no_outlier(family):
    fit = spvmp.fit("y ~ far", {"far": 1.0 * (X > 0.95), "y": noise() + 1e4 * (X > 0.95)}, family)
    assert fit.parameters().loc["far", "mean"] == pytest.approx(1e4, abs=1)


@pytest.mark.parametrize("family", [*ROBUST, "gamma"])
def test_units_do_not_matter(family):
    y = np.exp(X + 0.3 * noise())
    one, other = (
        spvmp.fit("y ~ s(x)", {"x": X, "y": unit * y}, family).predict() / unit for unit in (1, 1e-6)
    )
    pd.testing.assert_frame_equal(one, other, rtol=0.01)


@pytest.mark.parametrize(
    "formulas, family",
    [
        ("y ~ x", "student_t"),
        ("exp(y) ~ x", "gamma"),
        (["y ~ x", "sigma ~ 1"], "gaussian"),
        ("y ~ x", ROBUST[1]),
    ],
)
def test_an_exact_fit_warns(formulas, family):
    with pytest.warns(spvmp.SpvmpWarning) as caught:
        spvmp.fit(formulas, {"x": X, "y": 2 * X}, family)
    assert any("rounding error" in str(each.message) for each in caught)


def test_t_with_pairs_of_rows_matches_the_exact_marginal_likelihood():
    rng, g = np.random.default_rng(1), np.arange(600) // 2
    y = rng.normal(size=300)[g] + 0.5 * rng.standard_t(2.5, 600)
    nodes, weights = special.roots_hermitenorm(100)

    def minus_log_likelihood(p):
        between, sigma, df = np.exp(p[1:])
        return -np.log(
            stats.t.pdf(y.reshape(-1, 2, 1), df, p[0] + between * nodes, sigma).prod(1) @ weights
        ).sum()

    exact = np.exp(optimize.minimize(minus_log_likelihood, [0, 0, -0.7, 1], tol=0.01).x[1:])
    draws = spvmp.fit("y ~ (1 | g)", {"y": y, "g": g}, "student_t").draws(4000, seed=0)
    assert draws[["sd(Intercept | g)", "sigma", "df"]].median().to_numpy() == pytest.approx(exact, rel=0.06)


def test_a_sigma_for_each_level_matches_each_levels_own_posterior():
    f = np.where(X < 0.3, "a", "b")
    y = noise() * np.where(f == "a", 5, 0.2)
    fit = spvmp.fit(["y ~ f", "sigma ~ f"], {"y": y, "f": f}, priors="diffuse")
    for level in "ab":
        rows, new = y[f == level], {"f": [level]}
        ends, df = ["lower", "upper"], len(rows) - 1
        mean = stats.t.interval(0.95, df, rows.mean(), stats.sem(rows))
        sigma = rows.std(ddof=1) * np.sqrt(df / stats.chi2.ppf([0.975, 0.025], df))
        assert fit.predict(new)[ends].to_numpy()[0] == pytest.approx(mean, abs=0.1 * stats.sem(rows))
        assert fit.predict(new, scale="sigma")[ends].to_numpy()[0] == pytest.approx(sigma, rel=0.015)


def test_groups_and_an_offset_in_sigmas_formula():
    rng, g = np.random.default_rng(0), np.arange(1200) // 20
    known = rng.normal(size=1200)
    y = rng.normal(rng.normal(size=60)[g], np.exp(known + rng.normal(0, 0.5, 60)[g]))
    fit = spvmp.fit(["y ~ (1 | g)", "sigma ~ offset(known) + (1 | g)"], {"y": y, "g": g, "known": known})
    found = fit.parameters()["mean"][["sd(Intercept | g)", "sigma: Intercept", "sigma: sd(Intercept | g)"]]
    assert found.to_numpy() == pytest.approx([1, 0, 0.5], abs=0.17)


def test_a_sigma_for_each_pair_of_rows_warns():
    data = {"y": noise(), "g": np.arange(len(X)) // 2}
    with pytest.warns(spvmp.SpvmpWarning, match="groups of fewer than 3"):
        spvmp.fit(["y ~ 1", "sigma ~ (1 | g)"], data, method="mean_field")
