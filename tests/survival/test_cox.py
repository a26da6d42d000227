"""Proportional hazards, against R's coxph, survfit and cox.zph, and against dense algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp.families import Poisson
from spvmp.inference.engine import infer
from spvmp.linalg.arrowhead import planning
from spvmp.linalg.arrowhead.borders import SparseBorder

pytestmark = pytest.mark.filterwarnings("error")
LUNG = spvmp.datasets.load("lung")
PLAIN, STRATIFIED = "Surv(time, status) ~ age + sex", "Surv(time, status) ~ age + ph.karno + strata(sex)"


@cache
def fitted(formula, family="cox"):
    return spvmp.fit(formula, LUNG, family)


def simulate(rows, groups=1, sd=0.0, fading=False):
    """A Gompertz hazard. If the effect of z is `fading`, it ends at time 0.3."""
    rng, g = np.random.default_rng(0), np.arange(rows) % groups
    x, z, ends = rng.normal(size=rows), rng.integers(2, size=rows), 2 * rng.random(rows)
    hazard = rng.exponential(size=rows) / np.exp(0.7 * x + rng.normal(0, sd, groups)[g])
    early, ratio = np.expm1(0.6) / 2, np.exp(1.5 * z * fading)
    times = np.log1p(2 * np.maximum(hazard / ratio, hazard - early * (ratio - 1))) / 2
    return pd.DataFrame({"x": x, "z": z, "g": g, "t": np.minimum(times, ends), "d": times <= ends})


@pytest.mark.parametrize(
    ("formula", "effects", "errors"),
    [
        (STRATIFIED, [0.0114575, -0.0141365], [0.0093657, 0.0059644]),
        ("Surv(ceiling(time / 180), status) ~ age + sex", [0.0159822, -0.568617], [0.008933, 0.167611]),
        (
            "Surv(3 * (age - 39), time + 3 * (age - 39), status) ~ sex + ph.karno",
            [-0.49491, -0.0140825],
            [0.167554, 0.0057404],
        ),
    ],
    ids=["strata", "ties", "late entry"],
)
def test_agrees_with_coxph(formula, effects, errors):
    table = fitted(formula).parameters()
    assert (table["mean"] - effects).abs().div(errors).max() < 0.3
    assert table["sd"].to_numpy() == pytest.approx(errors, rel=0.05)


def test_survival_in_each_stratum_agrees_with_survfit():
    table = fitted(STRATIFIED).survival({"age": [60, 60], "ph.karno": [80, 80], "sex": [1, 2]}, [200, 400])
    errors = [0.0428919, 0.0447722, 0.0435343, 0.0610976]
    assert (table.index.tolist(), table["time"].tolist()) == ([0, 0, 1, 1], [200, 400, 200, 400])
    assert (table["mean"] - [0.615982, 0.304394, 0.794413, 0.508892]).abs().div(errors).max() < 0.6
    assert table["sd"].to_numpy() == pytest.approx(errors, rel=0.2)


def test_medians_restricted_means_and_steps_agree_with_kaplan_meier():
    fit = fitted("Surv(time, status) ~ strata(sex)")
    means = fit.marginal_means("sex", scale="restricted_mean(500)")
    assert means["mean"].to_numpy() == pytest.approx([278.763, 360.911], abs=6)
    assert means["sd"].to_numpy() == pytest.approx([14.35, 16.80], rel=0.1)
    assert fit.predict({"sex": [1, 2]}, scale="median")["mean"].to_numpy() == pytest.approx(
        [270, 426], rel=0.05
    )
    table = fit.kaplan_meier("sex")
    steps = [
        table.query(f"sex == {sex} and time <= {time}").iloc[-1]["estimate"]
        for sex in (1, 2)
        for time in (200, 400)
    ]
    assert steps == pytest.approx([0.607307, 0.297678, 0.794593, 0.508914], abs=1e-6)
    lines = fit.plot_survival("sex").axes[0].lines
    assert np.array_equal(lines[1].get_ydata(), table.query("sex == 1")["estimate"])


def test_the_check_agrees_with_cox_zph():
    table = fitted(STRATIFIED).proportional_hazards()
    assert list(table.index) == ["age", "ph.karno", "all terms"]
    assert table["statistic"].to_numpy() == pytest.approx([0.356694, 7.380085, 7.423313], abs=0.15)
    fit = spvmp.fit(PLAIN + " + factor(ph.ecog)", LUNG.query("`ph.ecog` < 3"), "cox")
    table = fit.proportional_hazards()
    assert table["statistic"].to_numpy() == pytest.approx([0.163373, 2.439882, 2.871341, 4.991883], abs=0.15)
    assert table["df"].tolist() == [1, 1, 2, 4]


def test_a_fit_names_the_term_whose_effect_fades():
    with pytest.warns(spvmp.SpvmpWarning, match="the effect of z changes with time"):
        spvmp.fit("Surv(t, d) ~ x + z", simulate(1000, fading=True), "cox")


def test_a_hazard_that_is_not_weibull_is_found_and_preferred():
    data = simulate(4000)
    fits = {family: spvmp.fit("Surv(t, d) ~ x", data, family) for family in ("weibull", "cox")}
    hazard = fits["cox"].survival({"x": [0.0]}, [0.1, 0.4, 0.9], scale="hazard", level=0.999)
    assert np.exp(2 * hazard["time"]).between(hazard["lower"], hazard["upper"]).all()
    assert (hazard["sd"] < 0.07 * hazard["mean"]).all()
    table = spvmp.compare(fits)
    assert table.loc["weibull", "difference"] < -3 * table.loc["weibull", "difference_se"]
    risk = np.exp(0.7 * data["x"])
    truth = (data["d"] * (np.log(risk) + 2 * data["t"]) - risk * np.expm1(2 * data["t"]) / 2).sum()
    assert table.loc["cox", "elpd"] == pytest.approx(truth, abs=12)
    assert fits["cox"].residuals()["martingale"].mean() == pytest.approx(0, abs=0.005)


def test_frailties_of_pairs_and_a_new_group():
    fit = spvmp.fit("Surv(t, d) ~ x + (1 | g)", simulate(1200, 600, 1.0), "cox")
    table = fit.parameters(level=0.99)
    assert pd.Series([0.7, 1.0], table.index).between(table["lower"], table["upper"]).all()
    new = fit.survival({"x": [0, 0], "g": [3, -1]}, 0.3)
    ends = np.exp(-np.expm1(0.6) / 2 * np.exp([1.96, -1.96]))
    assert new.iloc[1][["lower", "upper"]].to_numpy() == pytest.approx(ends, abs=0.06)
    pd.testing.assert_frame_equal(fit.survival({"x": [0], "g": [3]}, 0.3), new[:1])


@pytest.mark.parametrize("sparse", [False, True])
def test_the_message_is_the_gradient_of_a_poisson_likelihood_over_rows_and_intervals(sparse, monkeypatch):
    monkeypatch.setattr(planning, "_CHEAP_BORDER", 0 if sparse else np.inf)
    data = simulate(240, 120, 0.5).assign(
        s=lambda rows: rows["t"] / 3, h=np.random.default_rng(1).integers(100, size=240)
    )
    formula = "Surv(s, t, d) ~ x + strata(z) + (1 | g) + (1 | h)"
    graph = spvmp.model(formula, data, "cox", method="mean_field").graph
    state, fragment = infer(graph, integrated=False).state, graph.fragments[0]
    q, baseline, layout = state.q[fragment.coefficients].gaussian, fragment.baseline, fragment.layout
    assert isinstance(layout.levels[0].border, SparseBorder) == sparse

    rows = np.hstack(
        [each.toarray() for each in (fragment.data.rows.root_matrix, *fragment.data.rows.level_matrices)]
    )
    cells = np.repeat(rows[:, None], len(baseline.basis), axis=1)
    for i, stratum in enumerate(data["z"]):
        cells[i][:, fragment.columns[baseline.places[stratum]]] = baseline.basis - baseline.centres[stratum]
    ticks = baseline.clock(baseline.breaks)
    exposure = np.subtract(
        *(np.clip(baseline.clock(data[[end]].to_numpy()), ticks[:-1], ticks[1:]) for end in "ts")
    )
    to_basis = layout.to_basis(np.eye(layout.size))
    slopes = layout.levels[0].border.to_root(q.slopes[0]) @ to_basis[: layout.n_basis, : layout.n_root]
    through = np.vstack([np.eye(layout.n_root), slopes])
    covariance = through @ q.root_covariance @ through.T + np.diag(
        np.append(np.zeros(layout.n_root), q.noises[0])
    )
    cells = cells.reshape(-1, rows.shape[1])
    variances = ((cells @ (to_basis @ covariance @ to_basis.T)) * cells).sum(axis=1)
    w = exposure.ravel() * Poisson().expectations(0 * variances, cells @ q.basis_mean, variances, {}).w

    products = (
        fragment.expand(state.q, state.held[fragment].messages).messages[fragment.coefficients].products
    )
    direction = np.random.default_rng(2).normal(size=rows.shape[1])
    assert products.times(layout, direction) == pytest.approx(
        (w * (cells @ direction)) @ cells, rel=1e-7, abs=1e-7
    )


def test_units_durations_and_split_rows_change_nothing(tmp_path):
    fit, rows = fitted(PLAIN), LUNG[:2]
    timed = spvmp.fit(PLAIN, LUNG.assign(time=pd.to_timedelta(LUNG["time"], "D")), "cox")
    timed.save(tmp_path / "fit.spvmp")
    loaded = spvmp.load(tmp_path / "fit.spvmp").survival(rows, [pd.Timedelta(weeks=10)])
    assert loaded["mean"].to_numpy() == pytest.approx(fit.survival(rows, [70])["mean"].to_numpy())
    halves = [LUNG.assign(start=0, time=LUNG["time"] / 2, status=1), LUNG.assign(start=LUNG["time"] / 2)]
    split = spvmp.fit("Surv(start, time, status) ~ age + sex", pd.concat(halves), "cox")
    for other in timed, split, spvmp.fit(PLAIN, LUNG.assign(time=LUNG["time"] / 365.25)[::-1], "cox"):
        pd.testing.assert_frame_equal(other.parameters(), fit.parameters(), rtol=2e-3)


def test_predictions_are_hazard_ratios_against_the_average_row():
    fit = fitted(PLAIN)
    centred = LUNG[["age", "sex"]] - LUNG[["age", "sex"]].mean()
    assert fit.predict(scale="link")["mean"].to_numpy() == pytest.approx(centred @ fit.parameters()["mean"])
    assert "Events:  165, where status = 2; 63 right-censored" in str(fit.summary())
    with pytest.warns(spvmp.SpvmpWarning, match="beyond 1022"):
        fit.survival(LUNG[:1], [2000])


@pytest.mark.parametrize("x", [np.arange(60) < 30, np.sqrt(np.arange(60))])
def test_a_monotone_partial_likelihood_is_warned_of(x):
    with pytest.warns(spvmp.SpvmpWarning) as caught:
        spvmp.fit("Surv(t, ended) ~ x", pd.DataFrame({"t": np.arange(1, 61), "ended": 1, "x": x}), "cox")
    assert any("x predicts the order" in str(each.message) for each in caught)
