"""Evidence for terms, variance explained, concurvity, predictive checks, and groups left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import assert_agree, fit, refused, sample, warns
from scipy import stats
from scipy.special import logsumexp

import spvmp
from spvmp.posterior.draws import model_draws
from spvmp.results.comparison import leave_group_out

DATA = sample(150).assign(w=np.arange(150) % 3 + 1)


def squares(y, *columns):
    matrix = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    return ((y - matrix @ np.linalg.lstsq(matrix, y, rcond=None)[0]) ** 2).sum()


@pytest.mark.parametrize("formula", ["y ~ f * t", "y ~ 0 + f + f:t", "y ~ C(f, Sum) * I(t + 1000)"])
def test_a_variables_evidence_is_the_f_test_under_any_coding(formula):
    rows, levels = DATA[:40], pd.get_dummies(DATA.f[:40]).to_numpy()
    whole, spare = squares(rows.y, levels, levels * rows[["t"]].to_numpy()), 40 - 6 - 1
    found = fit(formula, rows, priors="diffuse").terms()["tail_probability"]
    for name, count, rest in ("f", 4, rows.t), ("t", 3, levels):
        wanted = stats.f.sf((squares(rows.y, rest) - whole) / count / (whole / spare), count, spare)
        assert found[name] == pytest.approx(wanted, rel=0.1)


def test_a_smooths_evidence_finds_a_curve_that_has_no_trend():
    rows = DATA.assign(y=DATA.z + 1.2 * np.cos(DATA.x * np.pi / 2))
    model = fit("y ~ s(x) + s(t) + (1 | g)", rows)
    tail = model.terms()["tail_probability"]
    assert tail["s(x)"] < 1e-4 and tail["s(t)"] > 0.05 and np.isnan(tail["g"])
    assert "<0.0001" in str(model.summary())


def test_smooths_that_share_a_remark_share_a_note():
    text = str(fit('y ~ s(x, bs="cr") + s(z, bs="cr") + s(t, bs="cr")', DATA).summary())
    assert text.count("is fitted as") == 1 and "s(z" in text.split("Note")[1]


def test_ratios_are_exponentials_of_the_fixed_effects_alone():
    model = fit("count ~ z + (1 | g)", DATA, "poisson")
    plain, ratios = model.parameters(), model.parameters(exponentiate=True)
    np.testing.assert_allclose(ratios[["lower", "upper"]][:2], np.exp(plain[["lower", "upper"]][:2]))
    pd.testing.assert_frame_equal(ratios[2:], plain[2:])
    with warns("no ratio"):
        fit("y ~ z", DATA).parameters(exponentiate=True)


@pytest.mark.parametrize(
    ("formula", "family", "residual"),
    [
        ("y ~ z + (z | g)", "gaussian", lambda p: p["sigma"] ** 2),
        ("won ~ z + (z | g)", "logistic", lambda p: np.pi**2 / 3),
        (
            "count ~ z + (z | g)",
            "negative_binomial",
            lambda p: np.log(1 + 1 / DATA["count"].mean() + 1 / p["shape"]),
        ),
        (
            ["y ~ z + (z | g)", "sigma ~ h"],
            "gaussian",
            lambda p: (
                np.exp(2 * p["sigma: Intercept"])
                * (1 + (DATA.h == "v").mean() * np.expm1(2 * p["sigma: h[T.v]"]))
            ),
        ),
    ],
)
def test_variance_explained_follows_nakagawa(formula, family, residual):
    model = fit(formula, DATA, family)
    p = model.draws(8000, seed=1)
    a, b, z = p["sd(Intercept | g)"], p["sd(z | g)"], DATA.z
    groups = a**2 + b**2 * (z**2).mean() + 2 * a * b * p["cor(Intercept, z | g)"] * z.mean()
    fixed, noise = p["z"] ** 2 * z.var(ddof=0), residual(p)
    total = fixed + groups + noise
    shares = pd.DataFrame([fixed / total, (fixed + groups) / total, groups / (groups + noise)]).T
    found = model.variance_explained()
    assert_agree(found, shares.agg(["mean", "std"]).T.rename(columns={"std": "sd"}), 0.06)
    if isinstance(formula, str):
        shown = str(model.summary()).split("conditional R2 ")[1][:4]
        assert float(shown) == pytest.approx(found["mean"].iloc[1], abs=0.025)


def test_an_updated_fit_asks_for_the_rows_that_its_slopes_need():
    rows = DATA.sort_values("x")
    updated = fit("y ~ x + (x | g)", rows[:100]).update(rows[100:])
    with refused("Pass the rows"):
        updated.variance_explained()
    assert_agree(fit("y ~ x + (x | g)", rows).variance_explained(), updated.variance_explained(rows), 0.3)


def test_concurvity_is_mgcvs():
    """With k = 4 both bases are cubics. The figures are those of mgcv's `concurvity`, with bs = "ps"."""
    model = fit("Ozone ~ Month + s(Wind, k=4) + s(Temp, k=4)", spvmp.datasets.load("airquality"))
    np.testing.assert_allclose(model.concurvity()["worst"], [0.313959, 0.398579], atol=1e-5)
    assert fit("y ~ x", DATA).concurvity().empty


def test_simulated_responses_have_the_predictive_moments(waves):
    model = fit("cbind(wins, losses) ~ z + (1 | g)", waves[:200], "logistic")
    new = waves[:4].assign(z=[0, 1, np.nan, 2], g=[0, 1, 2, 99])
    found, wanted = model.simulate(8000, new, seed=1), 12 * model.predict(new, interval="prediction")
    np.testing.assert_allclose(found.mean(axis=0), wanted["mean"], rtol=0.02)
    np.testing.assert_allclose(found.std(axis=0), wanted["sd"], rtol=0.04)


def test_checks_find_what_the_family_lacks():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(600) % 100})
    rows["y"] = rng.poisson(np.exp(1.2 + rng.normal(0, 0.5, 100)[rows.g]))
    rows["inflated"], rows["heavy"] = rows.y * (rng.random(600) > 0.25), rng.standard_t(3, 600)
    right = fit("y ~ (1 | g)", rows[:300], "poisson")
    for seen in right.checks(), right.checks(rows[300:]), right.checks(rows[300:].assign(g=rows.g + 100)):
        assert seen["tail_probability"].min() > 0.05
    assert right.checks(rows[300:].assign(y=rows.inflated)).loc["zeros", "tail_probability"] < 0.01
    wrong = fit("inflated ~ 1", rows, "poisson").checks()
    assert wrong.loc["zeros", "observed"] == (rows.inflated == 0).sum()
    assert wrong.loc["zeros", "expected"] == pytest.approx(600 * np.exp(-rows.inflated.mean()), rel=0.02)
    assert wrong["tail_probability"].max() < 0.001
    tallied = rows.value_counts("inflated").reset_index()
    weighted = fit("inflated ~ 1", tallied, "poisson", weights="count").checks()
    np.testing.assert_allclose(weighted[["observed", "expected"]], wrong[["observed", "expected"]], rtol=0.03)
    assert fit("heavy ~ 1", rows).checks().loc["extremes", "tail_probability"] < 0.05
    assert fit("heavy ~ 1", rows, "student_t").checks()["tail_probability"].min() > 0.2


@pytest.mark.parametrize(
    ("formula", "family", "weights"),
    [
        ("y ~ z + (z | g)", "gaussian", None),
        ("count ~ z + (1 | g) + (1 | day)", "poisson", None),
        ("won ~ z + (1 | g/h)", "logistic", "w"),
        (["y ~ z + (1 | g)", "sigma ~ (1 | g)"], "gaussian", None),
        ("won ~ z", "probit", None),
    ],
)
def test_leaving_a_group_out_agrees_with_a_refit(formula, family, weights, monkeypatch):
    monkeypatch.setattr(leave_group_out, "_MOST_DRAWS", 400)
    rows = sample(160, seed=3).assign(g=np.arange(160) // 8, w=np.arange(160) % 2 + 1)
    rows = rows.assign(y=rows.y + np.sin(rows.g))
    found = fit(formula, rows, family, weights=weights).loo(rows, group="g")
    left, refit = rows[rows.g == 4], fit(formula, rows[rows.g != 4], family, weights=weights)
    means = refit.predict_draws(left, 40_000, seed=1)
    if isinstance(formula, list):
        own = dict(enumerate(refit._model.design.rows(left).rows))
        chunks = list(model_draws(refit._model, 40_000, np.random.default_rng(1), own))
        means = np.hstack([each.predictor(0, own[0]) for each in chunks]).T
        logs = stats.norm.logpdf(left.y, means, np.hstack([each.given(own)["sigma"] for each in chunks]).T)
    elif family == "gaussian":
        logs = stats.norm.logpdf(left.y, means, refit.draws(40_000, seed=1)[["sigma"]])
    else:
        logs = (
            stats.poisson.logpmf(left["count"], means)
            if family == "poisson"
            else stats.bernoulli.logpmf(left.won, means)
        )
    wanted = logsumexp(logs @ (left.w if weights else np.ones(8))) - np.log(40_000)
    assert found.loc[4, "elpd"] == pytest.approx(wanted, abs=0.12)
    assert found.loc[4, "reliable"] and (found["rows"] == 8).all()


def test_fits_are_ranked_by_whole_groups():
    fits = {"grouped": fit("y ~ z + (1 | g)", DATA), "pooled": fit("y ~ z", DATA)}
    found, own = spvmp.compare(fits, group="g"), fits["grouped"].loo(group="g")["elpd"]
    assert found.index[0] == "grouped"
    assert found.loc["grouped", ["elpd", "se"]].tolist() == pytest.approx([own.sum(), own.std() * 12**0.5])
    assert not fit("y ~ C(g)", DATA).loo(group="g")["reliable"].any()
    with refused("pass the fitted rows"):
        fits["pooled"].loo(group="g")
    with refused("Pass the rows"):
        spvmp.Fit(replace(fits["grouped"]._model, training=None)).loo(group="g")
