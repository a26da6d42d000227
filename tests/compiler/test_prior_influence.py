"""The data decide wherever they are informative, and a fit says so where they do not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import refused, sample, warns
from scipy.special import expit, ndtr

import spvmp

ROWS = 180
PREDICTORS = {
    "doses": lambda rng: np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100, 1000], ROWS // 9),
    "skewed": lambda rng: rng.lognormal(0, 2.5, ROWS),
    "sparse": lambda rng: np.where(rng.uniform(size=ROWS) < 0.9, 0, rng.lognormal(0, 2, ROWS)),
    "outlying": lambda rng: np.append(rng.uniform(0, 2, ROWS - 1), 1e3),
    "steep": lambda rng: rng.uniform(0, 15, ROWS),
}
RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "student_t": lambda rng, eta: eta + rng.standard_t(4, ROWS),
    "logistic": lambda rng, eta: rng.binomial(1, expit(eta)),
    "probit": lambda rng, eta: rng.binomial(1, ndtr(0.6 * eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(-eta)),
    "negative_binomial": lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(-eta))),
    "gamma": lambda rng, eta: rng.gamma(3, np.exp(-20 * eta / eta.max())),
    spvmp.Quantile(0.75): lambda rng, eta: rng.normal(eta),
}


def fitted(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = spvmp.fit(*arguments, **options)
    return fit, " ".join(str(each.message) for each in caught)


def simulated(predictor, family, seed=0):
    rng = np.random.default_rng(seed)
    x = PREDICTORS[predictor](rng)
    return pd.DataFrame({"x": x, "f": rng.choice(["a", "b"], ROWS), "y": RESPONSES[family](rng, 2 * x - 2)})


@pytest.mark.parametrize("family", RESPONSES, ids=str)
@pytest.mark.parametrize("predictor", PREDICTORS)
def test_the_default_agrees_with_diffuse_or_warns(predictor, family):
    data = simulated(predictor, family)
    (default, said), (diffuse, _) = (
        fitted("y ~ x + f", data, family, priors=each) for each in (None, "diffuse")
    )
    ours, flat = default.parameters()[:3], diffuse.parameters()[:3]
    close = ((ours["mean"] - flat["mean"]).abs() < 0.3 * flat["sd"]) & (ours["sd"] > 0.85 * flat["sd"])
    assert close.all() or "prior" in said


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * f", "y ~ x + rare"])
def test_a_long_tail_gives_the_likelihoods_slope_beside_any_separated_level(formula):
    data = simulated("doses", "logistic", 1)
    data["rare"] = "rare" in formula and (data.y == 1) & (data.index % 10 == 0)
    fit, said = fitted(formula, data, "logistic")
    rows = data[~data.rare & ((data.f == "a") | ("f" not in formula))]
    a, b = np.meshgrid(np.linspace(-7, 2, 60), np.linspace(0, 6, 60))
    logs = sum(-np.logaddexp(0, (1 - 2 * y) * (a + b * x)) for x, y in zip(rows.x, rows.y, strict=True))
    slope = fit.parameters().loc["x"]
    assert abs(slope["mean"] - np.average(b, weights=np.exp(logs))) < 0.2 * slope["sd"]
    assert np.isfinite(fit.parameters()).all(axis=None)
    assert said.startswith("Separation") if "rare" in formula else said == ""


def test_a_widened_prior_lasts_through_saving_and_updating(tmp_path):
    data = simulated("doses", "logistic", 1)
    spvmp.fit("y ~ x", data[::2], "logistic").save(tmp_path / "fit.spvmp")
    ours = fitted("y ~ x", data, "logistic")[0].parameters().loc["x"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The update")
        updated = spvmp.load(tmp_path / "fit.spvmp").update(data[1::2])
    assert abs(updated.parameters().loc["x", "mean"] - ours["mean"]) < ours["sd"]


def test_a_prior_of_ones_own_is_kept():
    priors = spvmp.Priors(normal={"x": (0, 0.01)})
    fit, _ = fitted("y ~ x", simulated("doses", "logistic"), "logistic", priors=priors)
    assert fit.parameters().loc["x", "upper"] < 0.1


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("y ~ z + (1 | g / plot)", "gaussian", "same groups"),
        ("count ~ z + (z | g) + (1 | site)", "poisson", "same groups"),
        ("y ~ z + site + (1 | g)", "gaussian", r"default prior has moved or narrowed sd\(Intercept \| g\)"),
        ("y ~ z * f + (0 + z | f)", "gaussian", r"default prior has moved or narrowed sd\(z \| f\)"),
        ("won ~ z + (1 | row)", "logistic", "prior decides"),
        ("count ~ z + (1 | row)", "negative_binomial", "prior decides"),
    ],
)
def test_a_variance_that_only_the_prior_decides_is_named(formula, family, words):
    data = sample()
    with warns(words):
        spvmp.fit(
            formula, data.assign(plot=data.g + 100, site="s" + data.g.astype(str), row=data.index), family
        )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ z + (1 | f)", "gaussian"),
        ("count ~ z + (1 | row)", "poisson"),
        ("count ~ s(x) + (1 | g)", "negative_binomial"),
    ],
)
def test_ordinary_variances_are_not(formula, family):
    assert fitted(formula, sample().assign(row=range(120)), family)[1] == ""


def test_weights_that_are_not_counts():
    data = sample()
    assert "precision" in fitted("y ~ z", data, weights="t")[1]
    assert (
        "divide them by their mean" in fitted("won ~ z", data, "logistic", weights=data.t / data.t.sum())[1]
    )
    assert fitted("y ~ z", data, weights=data.day + 1.0)[1] == ""


def test_the_cure_for_precision_weights_is_weighted_least_squares():
    data = sample()
    root, matrix = np.sqrt(data.t.to_numpy()), np.column_stack([np.ones(120), data.z])
    wanted = np.linalg.lstsq(matrix * root[:, None], data.y * root)[0]
    found = spvmp.fit(["y ~ z", "sigma ~ offset(-log(t) / 2)"], data).parameters()[:2]
    assert (np.abs(found["mean"] - wanted) < 0.05 * found["sd"]).all()


@pytest.mark.parametrize(
    ("others", "words"),
    [
        (["sigam ~ x"], "Did you mean 'sigma'"),
        (["sigma ~ x", "df ~ 1"], "'df'"),
        (["sigma ~ x", "sigma ~ z"], "2 formulas"),
    ],
)
def test_a_further_formula_must_be_for_a_parameter(others, words):
    with refused(words):
        spvmp.fit(["y ~ x", *others], sample())
