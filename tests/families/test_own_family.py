"""A two-predictor family that one module outside the package registers, against its exact posterior."""

from functools import cache

import numpy as np
import own_family  # noqa: F401
import pandas as pd
import pytest
from scipy import special, stats

import spvmp

FORMULAS, FAMILY = ["y ~ x", "extra ~ z"], "inflated_geometric"


def simulate(rows=800, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=rows), rng.normal(size=rows), rng.integers(20, size=rows)
    counts = rng.geometric(1 / (1 + np.exp(1.3 + 0.5 * x))) - 1
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": counts * (rng.random(rows) > special.expit(z - 0.5))})


DATA = simulate()


@cache
def fitted():
    return spvmp.fit(FORMULAS, DATA, FAMILY, priors="diffuse")


@cache
def exact():
    """Weighted draws of the four coefficients under a flat prior, and each one's likelihood of each row."""
    ours = fitted().draws(2000, seed=0)
    proposal = stats.multivariate_t(ours.mean(), 1.3 * ours.cov(), df=8, seed=1)
    draws = proposal.rvs(6000)
    rate, extra = (
        np.exp(draws[:, [0]] + draws[:, [1]] * DATA.x.values),
        special.expit(draws[:, [2]] + draws[:, [3]] * DATA.z.values),
    )
    y = DATA.y.values
    likelihoods = (1 - extra) * (rate / (1 + rate)) ** y / (1 + rate) + extra * (y == 0)
    weights = special.softmax(np.log(likelihoods).sum(axis=1) - proposal.logpdf(draws))
    return weights, draws, (1 - extra) * rate, likelihoods


def assert_describes(table, values):
    weights = exact()[0]
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    np.testing.assert_allclose((table["mean"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.08)


def test_it_fits_with_the_predictors_correlated():
    assert list(fitted().parameters().index) == ["Intercept", "x", "extra: Intercept", "extra: z"]
    weights, draws, *_ = exact()
    assert_describes(fitted().parameters(), draws)
    covariance = np.cov(draws.T, aweights=weights)
    correlation = covariance[0, 2] / np.sqrt(covariance[0, 0] * covariance[2, 2])
    assert correlation > 0.2
    assert fitted().draws(8000, seed=1).corr().iloc[0, 2] == pytest.approx(correlation, abs=0.05)


def test_it_predicts_the_mean_with_its_zeros_and_each_parameter():
    _, draws, means, _ = exact()
    assert_describes(fitted().predict(DATA[:20]), means[:, :20])
    assert_describes(
        fitted().predict({"x": [0], "z": [1]}, scale="extra"), special.expit(draws[:, [2]] + draws[:, [3]])
    )
    slope = fitted().curve("z", at={"x": 0, "z": [0]}, derivative=1)
    extra = special.expit(draws[:, [2]])
    assert_describes(slope, -np.exp(draws[:, [0]]) * extra * (1 - extra) * draws[:, [3]])


def test_new_observations_are_covered():
    new = simulate(seed=1)
    table = fitted().predict(new, interval="prediction", level=0.8)
    assert 0.87 < (new.y <= table["upper"]).mean() < 0.95
    assert fitted().residuals(new)["residual"].std() == pytest.approx(1, abs=0.08)


def test_it_scores_as_exact_leave_one_out_does():
    weights, *_, likelihoods = exact()
    np.testing.assert_allclose(fitted().loo()["elpd"], -np.log(weights @ (1 / likelihoods)), atol=0.02)
    assert (
        spvmp.compare({"poisson": spvmp.fit("y ~ x", DATA, "negative_binomial"), "own": fitted()}).index[0]
        == "own"
    )


def test_it_saves_and_updates_with_smooths_and_groups(tmp_path):
    formulas, more = ["y ~ s(x, k=6, range=(-4, 4)) + (1 | g)", "extra ~ z + (1 | g)"], simulate(seed=2)
    spvmp.fit(formulas, DATA, FAMILY, method="mean_field").save(tmp_path / "fit.spvmp")
    updated = spvmp.load(tmp_path / "fit.spvmp").update(more).parameters()[:3]
    whole = spvmp.fit(formulas, pd.concat([DATA, more]), FAMILY, method="mean_field").parameters()[:3]
    assert ((updated["mean"] - whole["mean"]).abs() < 0.5 * whole["sd"]).all()


def test_its_parameter_has_a_formula_by_default_and_its_terms_are_drawn():
    assert spvmp.fit("y ~ x", DATA, FAMILY).formula == ("y ~ x", "extra ~ 1")
    assert [ax.get_ylabel() for ax in fitted().plot().axes][-1] == "extra"
