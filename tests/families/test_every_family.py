"""What a fit promises, whatever its family."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import spvmp

# The family, any formula for sigma, a simulator whose target is eta, and the true parameters.
CASES = {
    "negative_binomial": (
        "negative_binomial",
        [],
        lambda rng, eta, x: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        {"shape": 3},
    ),
    "gamma": ("gamma", [], lambda rng, eta, x: rng.gamma(4, np.exp(eta) / 4), {"shape": 4}),
    "student_t": (
        "student_t",
        [],
        lambda rng, eta, x: eta + 0.4 * rng.standard_t(4, len(x)),
        {"sigma": 0.4, "df": 4},
    ),
    "spread": (
        "gaussian",
        ["sigma ~ x"],
        lambda rng, eta, x: rng.normal(eta, np.exp(2 * x - 2)),
        {"sigma: Intercept": -2, "sigma: x": 2},
    ),
    "shape": (
        "gamma",
        ["shape ~ x"],
        lambda rng, eta, x: rng.gamma(np.exp(1 + 2 * x), np.exp(eta - 1 - 2 * x)),
        {"shape: Intercept": 1, "shape: x": 2},
    ),
    "quantile": (
        spvmp.Quantile(0.75),
        [],
        lambda rng, eta, x: eta + (0.2 + x) * (rng.exponential(size=len(x)) - np.log(4)),
        {},
    ),
}
FORMULA = "y ~ s(x, k=8) + (1 | g)"
pytestmark = [pytest.mark.parametrize("case", CASES), pytest.mark.filterwarnings("error")]


def simulate(case, rows=400, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(rows) % 20
    x, z = np.resize(np.linspace(0, 1, 397), rows), rng.random(rows)
    eta = 2 + np.sin(5 * x) + 0.5 * np.cos(g**2)
    columns = {"x": x, "z": z, "g": g, "h": rng.integers(6, size=rows), "f": rng.choice(["a", "b"], rows)}
    return pd.DataFrame({**columns, "eta": eta, "y": CASES[case][2](rng, eta, x)})


def fit(case, formula, data, **options):
    family, spread, *_ = CASES[case]
    return spvmp.fit([formula, *spread], data, family, **options)


@cache
def fitted(case, method="integrated"):
    return fit(case, FORMULA, simulate(case), method=method)


def inside(table, values):
    return ((table["lower"] <= values) & (values <= table["upper"])).mean()


@pytest.mark.parametrize("method", ["integrated", "mean_field", "classic"])
def test_recovers_the_truth(case, method):
    found = fitted(case, method)
    assert found.converged
    assert inside(found.predict(scale="link"), simulate(case)["eta"]) > 0.85
    parameters = found.parameters(level=0.999)
    for name, truth in CASES[case][3].items():
        assert parameters.loc[name, "lower"] < truth < parameters.loc[name, "upper"]


def test_prediction_intervals_cover_new_responses(case):
    new = simulate(case, seed=1)
    covered = inside(fitted(case).predict(new, interval="prediction", level=0.8), new["y"])
    assert 0.74 < covered < 0.9


def test_residuals_are_standard_normal(case):
    residuals = fitted(case).residuals(simulate(case, 2000, seed=2))["residual"]
    assert residuals.quantile([0.1, 0.5, 0.9]).to_numpy() == pytest.approx([-1.28, 0, 1.28], abs=0.3)


def test_compare_prefers_the_right_family_to_the_plain_gaussian(case):
    plain = spvmp.fit(FORMULA, simulate(case), method="mean_field")
    table = spvmp.compare({"plain": plain, "right": fitted(case, "mean_field")})
    assert list(table.index) == ["right", "plain"]


def test_weights_are_repeated_rows(case):
    data = simulate(case, 200).assign(w=np.arange(200) % 3 + 1)
    formula = "y ~ x + I(x^2) + (1 | g)"
    weighted = fit(case, formula, data, weights="w", method="mean_field")
    repeated = fit(case, formula, data.loc[data.index.repeat(data["w"])], method="mean_field")
    pd.testing.assert_frame_equal(weighted.parameters(), repeated.parameters(), rtol=1e-3, atol=1e-4)


def test_an_offset_moves_its_coefficient(case):
    data = simulate(case, 200)
    without, offset = (
        fit(case, f"y ~ x + z{term}", data, priors="diffuse", method="mean_field").parameters()["mean"]
        for term in ("", " + offset(0.5 * z)")
    )
    offset["z"] += 0.5
    assert offset.to_numpy() == pytest.approx(without.to_numpy(), rel=0.02, abs=0.02)


@pytest.mark.parametrize(
    "terms",
    [
        "f + s(x, by=f, k=8) + (1 | g) + (1 | h)",
        "te(x, z) + (1 | g/f)",
        's(x, z) + s(h, bs="cc", period=6, k=5) + (1 + z | g)',
        "s(x, k=8) + (s(x, k=5) | g)",
    ],
)
def test_every_kind_of_term(case, terms):
    data = simulate(case)
    found = fit(case, f"y ~ {terms}", data, method="mean_field")
    assert found.converged
    assert np.std(found.predict(scale="link")["mean"] - data["eta"]) < 0.35


def test_saving_and_pickling(case, tmp_path):
    original, new = fitted(case, "mean_field"), simulate(case, 10)
    original.save(tmp_path / "fit.spvmp")
    for copy in spvmp.load(tmp_path / "fit.spvmp"), pickle.loads(pickle.dumps(original)):
        assert copy.family == original.family
        pd.testing.assert_frame_equal(
            *(each.predict(new, interval="prediction") for each in (copy, original))
        )
        pd.testing.assert_frame_equal(copy.loo(simulate(case)), original.loo())


def test_diagnostics_are_drawn(case):
    import matplotlib.pyplot as plt

    plt.close(fitted(case, "mean_field").plot_diagnostics())


def test_update_is_near_a_refit_or_is_refused(case):
    first, more = fitted(case, "mean_field"), simulate(case, seed=3)
    if case == "quantile":
        with pytest.raises(spvmp.SpvmpError, match="quantile"):
            first.update(more)
        return
    refit = fit(case, FORMULA, pd.concat([simulate(case), more]), method="mean_field").parameters()
    assert (abs(first.update(more).parameters()["mean"] - refit["mean"]) < refit["sd"]).all()
