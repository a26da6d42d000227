"""Censoring of the continuous families, against SciPy's distributions and R's survreg."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import spvmp
from spvmp.families import resolve
from spvmp.families.survival import Censored

pytestmark = pytest.mark.filterwarnings("error")
LUNG = spvmp.datasets.load("lung")
LAWS = {
    "weibull": (lambda eta, shape: stats.weibull_min(shape, scale=np.exp(eta)), {"shape": 1.7}),
    "gaussian": (lambda eta, sigma: stats.norm(eta, sigma), {"sigma": 0.6}),
    "lognormal": (lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)), {"sigma": 0.6}),
    "student_t": (lambda eta, sigma, df: stats.t(df, eta, sigma), {"sigma": 0.6, "df": 4.0}),
    "gamma": (lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape), {"shape": 2.5}),
    "inverse_gaussian": (lambda eta, shape: stats.invgauss(np.exp(eta) / shape, scale=shape), {"shape": 0.8}),
}


def simulate(rows, follow_up, groups=1, sd=0.0):
    rng, g = np.random.default_rng(0), np.arange(rows) % groups
    x, ends = rng.normal(size=rows), follow_up * rng.random(rows)
    times = np.exp(0.5 * x + rng.normal(0, sd, groups)[g]) * rng.weibull(1.5, rows)
    return pd.DataFrame({"x": x, "g": g, "true": times, "t": np.minimum(times, ends), "d": times <= ends})


@pytest.mark.parametrize("name", LAWS)
def test_the_log_probability_of_each_kind_of_row_and_its_slopes(name):
    (law, truth), family, eta = LAWS[name], Censored(resolve(name)), np.linspace(-0.5, 1, 7)
    # Exact, right, left, between low bounds and between high ones, then two that entered late.
    lower, upper = np.array([1, 2, -np.inf, 0.1, 6, 2, 2]), np.array([1, np.inf, 0.7, 0.3, 7, 2, np.inf])
    entry, y = np.array([*[-np.inf] * 5, 1, 1.5]), np.where(np.isfinite(lower), lower, upper)

    def reference(step=0.0, moved=None):
        own = law(eta + step * (not moved), **{k: v * np.exp(step * (k == moved)) for k, v in truth.items()})
        chance = np.where(lower == upper, own.pdf(y), own.sf(lower) - own.sf(upper))
        return np.log(chance / own.sf(entry))

    value, *slopes = family.terms(y, eta, {**truth, "lower": lower, "upper": upper, "entry": entry})
    assert value == pytest.approx(reference(), abs=1e-7)
    for slope, moved in zip(slopes, [None, *truth], strict=True):
        assert slope == pytest.approx((reference(1e-4, moved) - reference(-1e-4, moved)) / 2e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "effects", "errors", "spread"),
    [
        ("weibull", [6.274853, -0.012257, 0.382085], [0.481367, 0.0069575, 0.127477], 1 / 0.754051),
        ("lognormal", [6.407989, -0.0233565, 0.519254], [0.592927, 0.0083882, 0.155152], 1.052676),
        ("gaussian", [403.3169, -3.09157, 112.5995], [136.0659, 1.924458, 35.72665], 240.7608),
    ],
)
def test_agrees_with_survreg(name, effects, errors, spread):
    table = spvmp.fit("Surv(time, status) ~ age + sex", LUNG, name).parameters()
    assert list(table.index) == ["Intercept", "age", "sex", *LAWS[name][1]]
    assert (table["mean"].iloc[:3] - effects).abs().div(errors).max() < 0.15
    assert table["sd"].iloc[:3].to_numpy() == pytest.approx(errors, rel=0.04)
    assert table["mean"].iloc[3] == pytest.approx(spread, rel=0.02)


def test_heavy_censoring_keeps_the_shape_tied_to_the_effects():
    data = simulate(10_000, 0.15)
    fit = spvmp.fit("Surv(t, d) ~ x", data, "weibull")
    draws = fit.draws(8000, seed=0).assign(shape=lambda each: np.log(each["shape"]))

    def log_likelihood(theta):
        error = np.exp(theta[2]) * (np.log(data["t"]) - theta[0] - theta[1] * data["x"])
        return (data["d"] * (theta[2] + error) - np.exp(error)).sum()

    centre, steps = draws.mean().to_numpy(), 1e-3 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bends = [
        [sum(i * j * log_likelihood(centre + i * a + j * b) for i, j in signs) for a in steps] for b in steps
    ]
    exact = np.linalg.inv(-np.array(bends) / 4e-6)
    assert draws.corr().iloc[0, 2] < -0.8
    assert draws.cov().to_numpy() == pytest.approx(exact, rel=0.12)
    assert len(fit.elbo) < 20


def test_pairs_agree_with_the_likelihood_integrated_on_a_grid():
    data, nodes = simulate(1200, 1.0, 600, 0.8), np.linspace(-5, 5, 41)[:, None]
    x, logs, ended = data["x"].to_numpy(), np.log(data["t"].to_numpy()), data["d"].to_numpy()

    def deviance(theta):
        error = theta[2] * (logs - theta[0] - theta[1] * x - theta[3] * nodes)
        rows = ended * (np.log(theta[2]) + error) - np.exp(error)
        return -logsumexp(rows[:, :600] + rows[:, 600:] - nodes**2 / 2, axis=0).sum()

    best = minimize(deviance, [0, 0.5, 1.5, 0.8], options={"gtol": 1e-2}).x
    table = spvmp.fit("Surv(t, d) ~ x + (1 | g)", data, "weibull").parameters()
    assert (abs(table["mean"] - best) < 0.25 * table["sd"]).all()


def test_the_ways_to_write_one_censoring_agree():
    data = simulate(200, 3.0).assign(upper=lambda rows: rows["t"].where(rows["d"]), zero=0)
    data = data.assign(infinite=data["upper"].fillna(np.inf), nullable=data["upper"].astype("Float64"))
    first, *others = (
        spvmp.fit(f"{response} ~ x", data, "weibull").parameters()
        for response in [
            "Surv(t, d)",
            "Surv(event=d + 1, time=t)",
            "Surv(zero, t, d)",
            *(f"Surv(t, {end}, type='interval2')" for end in ("upper", "infinite", "nullable")),
        ]
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-6)
    right, left = (
        spvmp.fit(f"{response} ~ x", data).parameters()["mean"].to_numpy()
        for response in ("Surv(t, d)", "Surv(-t, d, type='left')")
    )
    assert left == pytest.approx(right * [-1, -1, 1], rel=1e-4)


def test_curves_are_the_weibull_distributions():
    fit, row = spvmp.fit("Surv(t, d) ~ x", simulate(3000, 3.0), "weibull"), {"x": [1.0]}
    intercept, slope, shape = fit.parameters()["mean"]
    law, times = stats.weibull_min(shape, scale=np.exp(intercept + slope)), np.array([0.5, 2.0])
    wanted = {
        "survival": law.sf(times),
        "hazard": law.pdf(times) / law.sf(times),
        "restricted_mean": [law.expect(lambda t, end=end: min(t, end)) for end in times],
    }
    for scale, values in wanted.items():
        assert fit.survival(row, times, scale=scale)["mean"].to_numpy() == pytest.approx(values, rel=0.005)
    assert fit.predict(row, scale="median")["mean"].iloc[0] == pytest.approx(law.median(), rel=0.005)


def test_turnbulls_estimate_of_current_status_is_the_isotonic_regression():
    lower, upper = [np.nan, 2, np.nan, 4, np.nan, np.nan] * 4, [1, np.nan, 3, np.nan, 5, 6] * 4
    fit = spvmp.fit("Surv(a, b, type='interval2') ~ 1", {"a": lower, "b": upper}, "weibull")
    table = fit.kaplan_meier().set_index("time")["estimate"]
    assert table[[1, 3, 5]].to_numpy() == pytest.approx([0.5, 0.5, 0], abs=0.01)


def test_update_dask_and_saving(tmp_path):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data, formula = (
        simulate(600, 2.0).assign(upper=lambda rows: rows["t"].where(rows["d"])),
        "Surv(t, upper, type='interval2') ~ x",
    )
    whole, updated = (
        spvmp.fit(formula, data, "weibull"),
        spvmp.fit(formula, data[:300], "weibull").update(data[300:]),
    )
    assert (
        abs(updated.parameters()["mean"] - whole.parameters()["mean"]) < 0.3 * whole.parameters()["sd"]
    ).all()
    assert f"Events:  {data['d'].sum()};" in str(updated.summary())
    with dask.config.set(scheduler="synchronous"):
        spread = spvmp.fit(formula, dd.from_pandas(data, 2), "weibull")
    pd.testing.assert_frame_equal(spread.parameters(), whole.parameters(), rtol=1e-3, atol=1e-4)
    whole.save(tmp_path / "fit.spvmp")
    pd.testing.assert_frame_equal(
        spvmp.load(tmp_path / "fit.spvmp").survival(data[:2]), whole.survival(data[:2])
    )
