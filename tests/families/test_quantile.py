"""A quantile's estimate, the width of its bands, and its scores."""

import numpy as np
import pytest
from scipy import stats

import spvmp

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("p", [0, 1, 90, -0.1, np.nan, "0.5", None, True, [0.1, 0.9]])
def test_p_must_be_one_probability(p):
    with pytest.raises(spvmp.SpvmpError, match="between 0 and 1"):
        spvmp.Quantile(p)


@pytest.mark.parametrize("family", ["quantile", spvmp.Quantile])
def test_the_family_needs_its_p(family):
    with pytest.raises(spvmp.SpvmpError, match=r"spvmp\.Quantile\(p\)"):
        spvmp.fit("y ~ 1", {"y": [1.0, 2.0, 4.0]}, family)


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    "errors", [stats.norm(), stats.expon(), stats.t(3)], ids=["normal", "skewed", "heavy"]
)
def test_each_level_has_its_sample_quantile_and_the_sandwich_variance(p, errors):
    count, scales = 3000, np.array([1.0, 10.0])
    sample = errors.ppf((np.arange(count) + 0.5) / count)
    data = {"f": np.repeat(["a", "b"], count), "y": np.outer(scales, sample).ravel()}
    found = spvmp.fit("y ~ f", data, spvmp.Quantile(p)).predict({"f": ["a", "b"]})
    sandwich = scales * np.sqrt(p * (1 - p) / count) / errors.pdf(errors.ppf(p))
    assert (abs(found["mean"] - scales * errors.ppf(p)) < 0.2 * sandwich).all()
    assert found["sd"].to_numpy() == pytest.approx(sandwich, rel=0.12)


@pytest.mark.parametrize("p", [0.1, 0.5])
def test_small_groups_do_not_bias_the_quantile(p):
    rng, g = np.random.default_rng(0), np.arange(8000) // 10
    effects = rng.normal(0, 0.7, 800)
    y = (effects - effects.mean())[g] + stats.gamma.rvs(2, scale=0.7, size=8000, random_state=rng)
    found = spvmp.fit("y ~ (1 | g)", {"y": y, "g": g}, spvmp.Quantile(p), method="mean_field").parameters()
    assert found.loc["Intercept", "mean"] == pytest.approx(stats.gamma.ppf(p, 2, scale=0.7), abs=0.04)


def test_the_score_does_not_flatter_the_learned_errors():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(10):
        x = rng.random(200)
        data = {"x": x, "y": x + rng.normal(size=200)}
        quantile, right = (spvmp.fit("y ~ x", data, each) for each in (spvmp.Quantile(0.8), "gaussian"))
        gaps.append(quantile.loo()["elpd"].sum() - right.loo()["elpd"].sum())
    assert -15 < np.mean(gaps) < 0


def test_the_upper_curve_follows_the_trough_of_the_motorcycle_data():
    fit = spvmp.fit("accel ~ s(times)", spvmp.datasets.load("mcycle"), spvmp.Quantile(0.9))
    assert fit.predict({"times": [21.0]})["mean"].item() < -65
    assert (fit.family, fit.target) == ("quantile(0.9)", "0.9 quantile")


@pytest.mark.parametrize(
    "formulas, spread",
    [
        ("y ~ 0 + x + offset(z) + (1 | g)", "sigma ~ x"),
        ("y ~ x * z - x:z - 1", "sigma ~ x * z + -(x:z)"),
        ("y ~ .", "sigma ~ ."),
        (["y ~ x", "sigma ~ 1"], "sigma ~ 1"),
    ],
)
def test_sigma_has_the_shared_terms_unless_told_otherwise(formulas, spread):
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=100) for name in "xyz"} | {"g": np.arange(100) % 5}
    assert spvmp.fit(formulas, data, spvmp.Quantile(0.5), method="mean_field").formula[1] == spread


@pytest.mark.parametrize("p, digits, words", [(0.99, 9, "lie beyond"), (0.5, 0, "continuous response")])
def test_too_few_rows_and_too_many_ties_warn(p, digits, words):
    y = np.random.default_rng(0).normal(size=100).round(digits)
    with pytest.warns(spvmp.SpvmpWarning, match=words):
        spvmp.fit("y ~ 1", {"y": y}, spvmp.Quantile(p))
