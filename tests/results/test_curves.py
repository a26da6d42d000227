import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spvmp

SUMMARIES = ["mean", "sd", "lower", "upper"]


def test_a_curve_is_the_prediction_on_its_grid(waves, count_fit):
    table = count_fit.curve("x", points=7)
    assert table.attrs["by"] == ("f",)
    assert table["f"].tolist() == ["a"] * 7 + ["b"] * 7
    assert table["z"].to_numpy() == pytest.approx(waves.z.mean())
    assert f"z = {waves.z.mean():.6g}" in table.attrs["note"]
    assert "effects of g are zero" in table.attrs["note"]
    pd.testing.assert_frame_equal(table[SUMMARIES], count_fit.predict(table, groups=False))


def test_at_sets_the_grid_holds_and_splits(wave_fit):
    table = wave_fit.curve("x", at={"x": [1, 2], "z": [-1, 0, 1], "f": "b"})
    assert (table.attrs["by"], table.attrs["held"], len(table)) == (("z",), ("f",), 6)
    pd.testing.assert_frame_equal(table[SUMMARIES], wave_fit.predict(table, groups=False))


def test_each_group_has_its_own_curve(sleep_fit):
    table = sleep_fit.curve("Days", by="Subject", points=3)
    assert len(table) == 54
    pd.testing.assert_frame_equal(table[SUMMARIES], sleep_fit.predict(table))
    slopes = sleep_fit.curve("Days", by="Subject", points=2, derivative=1)["mean"][::2].to_numpy()
    assert slopes == pytest.approx(
        (table["mean"][2::3].to_numpy() - table["mean"][::3].to_numpy()) / 9, abs=0.15
    )


def test_only_the_nested_groups_that_exist_get_a_curve(waves):
    fit = spvmp.fit("y ~ x + (1 | f:g)", waves[(waves.g % 2 == 0) == (waves.f == "a")])
    assert len(fit.curve("x", by="f:g", points=2)) == 40


@pytest.mark.parametrize(("order", "truth"), [(1, np.cos), (2, lambda x: -np.sin(x))])
def test_derivatives_cover_the_truth(wave_fit, order, truth):
    table = wave_fit.curve("x", at={"f": "a"}, derivative=order, simultaneous=True, level=0.99)[5:-5]
    assert ((table["lower"] < truth(table["x"])) & (truth(table["x"]) < table["upper"])).all()
    assert np.corrcoef(table["mean"], truth(table["x"]))[0, 1] > 0.9


def test_a_lines_slope_is_its_coefficient(line, line_fit):
    expected = np.tile(line_fit.parameters().loc["x"], (100, 1))
    assert line_fit.curve("x", derivative=1)[SUMMARIES].to_numpy() == pytest.approx(expected)
    far = spvmp.fit("y ~ x", line.assign(x=line.x + 1e9), priors="diffuse")
    assert far.curve("x", derivative=1)["mean"].to_numpy() == pytest.approx(expected[:, 0], rel=1e-4)


def test_a_slope_on_the_response_scale_follows_the_chain_rule(count_fit):
    at = {"f": "a"}
    rate, slope = (count_fit.curve("z", at=at, derivative=order)["mean"].to_numpy() for order in (0, 1))
    assert slope == pytest.approx(rate * count_fit.parameters().loc["z", "mean"], rel=0.02)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_come_back_as_dates_with_slopes_per_day(line, zone):
    dated = line.assign(x=pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(line.x, "D"))
    fit = spvmp.fit("y ~ x", dated)
    table = fit.curve("x", at={"x": ["2020-01-03", "2020-01-05"]}, derivative=1)
    assert table["x"][0] == pd.Timestamp("2020-01-03", tz=zone)
    assert table["mean"].to_numpy() == pytest.approx(np.polyfit(line.x, line.y, 1)[0], rel=0.01)
    assert fit.curve("x")["x"].dtype.kind == "M"


def test_a_lines_simultaneous_band_is_working_and_hotellings(line, line_fit):
    x = line.x.mean() + line.x.std() * np.tan(np.linspace(-1.56, 1.56, 200))
    table, freedom = line_fit.curve("x", at={"x": x}, simultaneous=True), len(line) - 3
    stretch = np.sqrt(2 * stats.f.ppf(0.95, 2, freedom)) / stats.t.std(freedom)
    assert ((table["upper"] - table["lower"]) / table["sd"] / 2).to_numpy() == pytest.approx(
        stretch, rel=0.06
    )


@pytest.mark.parametrize("scale", ["link", "response"])
def test_a_contrast_uses_the_joint_posterior(count_fit, scale):
    table = count_fit.contrast("x", between={"f": ("b", "a")}, scale=scale, points=20)
    assert table.attrs["note"].startswith("f = b minus f = a.")
    rows = pd.concat([table.assign(f="b"), table.assign(f="a")])
    draws = count_fit.predict_draws(rows, 20_000, scale=scale, groups=False, seed=5)
    gaps = draws[:, :20] - draws[:, 20:]
    assert np.abs((gaps.mean(0) - table["mean"]) / table["sd"]).max() < 0.07
    assert gaps.std(0) == pytest.approx(table["sd"].to_numpy(), rel=0.05)
    band = count_fit.contrast("x", between={"f": ("b", "a")}, scale=scale, points=20, simultaneous=True)
    held = ((band["lower"].to_numpy() < gaps) & (gaps < band["upper"].to_numpy())).all(axis=1)
    assert held.mean() == pytest.approx(0.95, abs=0.015)


def test_two_new_groups_differ(sleep_fit):
    assert sleep_fit.contrast("Days", between={"Subject": (1, 2)}, points=2)["sd"].min() > 25


def test_the_same_call_gives_the_same_table(count_fit):
    first, second = (count_fit.curve("x", derivative=1, simultaneous=True, points=10) for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_terms_are_listed(wave_fit):
    table = wave_fit.terms()
    assert table["kind"].to_dict() == {
        "s(x):f[a]": "smooth",
        "s(x):f[b]": "smooth",
        "z": "fixed",
        "f": "fixed",
        "g": "group",
    }
    assert 4 < table.loc["s(x):f[a]", "edf"] < 15


def test_a_term_is_centred_and_its_partial_residuals_scatter_about_it(waves):
    rows = waves[waves.f == "a"]
    fit = spvmp.fit("y ~ z + s(x) + (1 | g)", rows)
    term = fit.term("s(x)", at={"x": rows.x})["mean"].to_numpy()
    assert term.mean() == pytest.approx(0, abs=1e-8)
    assert np.abs(term - np.sin(rows.x) + np.sin(rows.x).mean()).max() < 0.2
    misses = rows.y - fit.predict()["mean"]
    assert fit.partial_residuals("s(x)")["partial_residual"].to_numpy() == pytest.approx(
        term + misses.to_numpy()
    )


def test_partial_residuals_are_for_a_smooths_own_level(waves, wave_fit):
    assert wave_fit.partial_residuals("s(x):f[b]").index.equals(waves.index[waves.f == "b"])


@pytest.mark.parametrize("name", ["wave_fit", "count_fit"])
def test_quantile_residuals_are_normal_under_the_right_model(request, name):
    assert stats.kstest(request.getfixturevalue(name).residuals()["residual"], "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.curve("xx"), "Did you mean 'x'"),
        (lambda fit: fit.curve(["x", "z", "f"]), "one variable"),
        (lambda fit: fit.curve("x", by="x"), "two roles"),
        (lambda fit: fit.curve("x", at={"w": 1}), "name in at"),
        (lambda fit: fit.curve("x", at={"z": np.nan}), "none missing"),
        (lambda fit: fit.curve("x", at={"z": "high"}), "z"),
        (lambda fit: fit.curve("x", at={"f": "c"}), "'c'"),
        (lambda fit: fit.curve("x", points=10**9), "limit"),
        (lambda fit: fit.curve("x", derivative=3), "0, 1 or 2"),
        (lambda fit: fit.curve("f", derivative=1), "levels"),
        (lambda fit: fit.contrast("x", {"f": "a"}), "two values"),
        (lambda fit: fit.contrast("x", {"f": ("a", "b")}, by="f"), "two roles"),
        (lambda fit: fit.term("s(x)"), r"s\(x\):f\[a\]"),
    ],
)
def test_bad_arguments_are_refused(wave_fit, call, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        call(wave_fit)
