"""Figures show the numbers in the public tables, under the user's own names."""

import io
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from scipy import stats

import spvmp
from spvmp.plots.posterior import density

MODELS = {
    "crash": ("accel ~ s(times)", "mcycle"),
    "air": ("Ozone ~ s(Wind) + s(Temp)", "airquality"),
    "sleep": ("Reaction ~ Days + (Days | Subject)", "sleepstudy"),
    "plants": ("weight ~ Variety + s(Time, by=Variety) + (1 | Year/Plot)", "soybean"),
    "quakes": ("depth ~ s(long, lat)", "quakes"),
    "weather": ("temperature ~ s(date, k=5)", "nottem"),
    "herds": ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "cbpp", "logistic"),
}


@cache
def fitted(name):
    formula, data, *family = MODELS[name]
    return spvmp.fit(formula, spvmp.datasets.load(data), *family)


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def points(ax):
    return np.concatenate([artist.get_offsets() for artist in drawn(ax, PathCollection)])


def curves(ax):
    """The solid or dashed curves, without the zero line."""
    return [line for line in ax.lines if len(line.get_xdata()) > 2]


def caption(ax):
    return " ".join(ax.get_title("left").split())


def assert_shows(ax, table, variable, number=0):
    np.testing.assert_allclose(curves(ax)[number].get_xydata(), table[[variable, "mean"]])
    outline = drawn(ax, PolyCollection)[number].get_paths()[0].vertices[:, 1]
    assert set(outline) == {*table["lower"], *table["upper"]}


def test_a_curve_is_its_table_over_the_observations():
    fit, options = fitted("crash"), {"simultaneous": True, "level": 0.9}
    (ax,) = fit.plot_curve("times", **options).axes
    assert_shows(ax, fit.curve("times", **options), "times")
    np.testing.assert_allclose(points(ax), spvmp.datasets.load("mcycle"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("times", "accel")
    assert caption(ax) == "90% simultaneous credible band"


def test_a_curve_with_a_variable_held_says_where_and_has_a_rug():
    (ax,) = fitted("air").plot_curve("Wind", at={"Temp": 70}).axes
    assert "at Temp = 70" in caption(ax)
    assert not drawn(ax, PathCollection)
    ticks = [segment[0, 0] for segment in drawn(ax, LineCollection)[0].get_segments()]
    assert ticks == sorted(set(fitted("air").data["Wind"]))


def test_each_level_has_its_curve_its_points_and_its_key():
    fit = fitted("plants")
    (ax,) = fit.plot_curve("Time").axes
    table, data = fit.curve("Time"), spvmp.datasets.load("soybean")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["F", "P"]
    for number, variety in enumerate("FP"):
        assert_shows(ax, table[table["Variety"] == variety], "Time", number)
        own = data.loc[data["Variety"] == variety, ["Time", "weight"]]
        np.testing.assert_allclose(drawn(ax, PathCollection)[number].get_offsets(), own)


def test_a_contrast_says_which_way_round_and_marks_zero():
    fit, between = fitted("plants"), {"Variety": ("P", "F")}
    (ax,) = fit.plot_contrast("Time", between).axes
    assert_shows(ax, fit.contrast("Time", between), "Time")
    assert "Variety = P minus Variety = F" in caption(ax)
    assert list(ax.lines[0].get_ydata()) == [0, 0]


def test_terms_have_their_partial_residuals():
    fit = fitted("air")
    for ax, variable in zip(fit.plot().axes, ["Wind", "Temp"], strict=True):
        assert_shows(ax, fit.term(f"s({variable})"), variable)
        np.testing.assert_allclose(points(ax), fit.partial_residuals(f"s({variable})"))


def test_binomial_counts_are_drawn_as_proportions():
    (ax,) = fitted("herds").plot_curve("period").axes
    herds = spvmp.datasets.load("cbpp")
    np.testing.assert_allclose(points(ax)[:, 1], herds["incidence"] / herds["size"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3", "4"]


def test_a_map_is_to_scale_and_blank_far_from_the_data():
    (ax,) = fitted("quakes").plot_curve(("long", "lat")).axes
    regions = ax.collections[0].get_paths()
    assert ax.get_aspect() == 1
    assert any(region.contains_point((181.5, -20.5)) for region in regions)
    assert not any(region.contains_point((168, -35)) for region in regions)


def test_a_smooth_of_three_variables_is_cut_through_the_third():
    fit = spvmp.fit("mag ~ te(long, lat, depth, k=4)", spvmp.datasets.load("quakes"), method="mean_field")
    (ax,) = fit.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("long", "lat")
    assert "depth = 360" in caption(ax)


def test_many_levels_of_a_smooth_have_a_panel_each_with_their_own_rows():
    air = spvmp.datasets.load("airquality")
    fit = spvmp.fit("Temp ~ C(Month) + s(Day, by=C(Month), k=5)", air, method="mean_field")
    assert [len(points(ax)) for ax in fit.plot().axes[:5]] == [31, 30, 31, 31, 30]


def test_a_binary_response_names_its_success():
    cars = spvmp.datasets.load("cars93")
    fit = spvmp.fit("Origin ~ Weight", cars, "logistic")
    (ax,) = fit.plot_curve("Weight").axes
    assert ax.get_ylabel() == "P(Origin = non-USA)"
    np.testing.assert_array_equal(points(ax)[:, 1], cars["Origin"] == "non-USA")


def test_a_quantile_curve_says_which_quantile():
    fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"), spvmp.Quantile(0.9))
    assert fit.plot_curve("Weight").axes[0].get_ylabel() == "0.9 quantile of MPG.city"


def test_groups_are_ranked_under_their_own_labels():
    fit = fitted("sleep")
    slopes = fit.group_effects().query("effect == 'Days'").sort_values("mean")
    ax = fit.plot_groups().axes[1]
    assert [label.get_text() for label in ax.get_yticklabels()] == [str(g) for g in slopes["group"]]
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), slopes["mean"])


def test_a_groups_curve_uses_the_groups_own_variety_and_rows():
    fit = fitted("plants")
    own = fit.data.query("Plot == '1989P2'")
    (ax,) = fit.plot_group_curves("Time", "Year:Plot", labels=(1989, "1989P2")).axes
    np.testing.assert_allclose(points(ax), own[["Time", "weight"]])
    ends = fit.predict(own.iloc[[0, -1]])["mean"]
    np.testing.assert_allclose(curves(ax)[-1].get_ydata()[[0, -1]], ends, atol=0.01)


def test_dates_are_labelled_as_dates():
    for figure in fitted("weather").plot(), fitted("weather").plot_curve("date"):
        figure.draw_without_rendering()
        (ax,) = figure.axes
        assert "1928" in [label.get_text() for label in ax.get_xticklabels()]
        assert dates.num2date(points(ax)[0, 0]).date().isoformat() == "1920-01-01"


@pytest.mark.parametrize(
    ("times", "label"),
    [
        (pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris"), "t"),
        (pd.date_range("2024-03-30", periods=60).date, "t"),
        (pd.to_timedelta(np.arange(60), unit="h"), "t (hours)"),
    ],
)
def test_every_kind_of_time_lies_under_its_curve(times, label):
    y = np.random.default_rng(0).normal(np.arange(60) / 10)
    fit = spvmp.fit("y ~ s(t, k=5) + (1 | g)", {"t": times, "y": y, "g": np.arange(60) % 4})
    for ax in fit.plot_curve("t").axes[0], fit.plot_group_curves("t", labels=0).axes[0]:
        assert ax.get_xlabel() == label
        np.testing.assert_allclose(curves(ax)[-1].get_xdata()[[0, -1]], points(ax)[[0, -1], 0])


def test_names_that_look_like_markup_stay_text():
    rng = np.random.default_rng(0)
    # Read as mathematics, each of these would stop the drawing with a syntax error.
    x, y, f, g = "$x^$", "$y_$", "$f^$", "$g^$"
    levels = rng.choice(["$a^$", "_<b>"], 90)
    data = {x: rng.uniform(size=90), y: rng.normal(size=90), f: levels, g: [f"${i % 3}^$" for i in range(90)]}
    formula = f"`{y}` ~ `{f}` + s(`{x}`, by=`{f}`, k=5) + (1 | `{g}`)"
    fit = spvmp.fit(formula, data)
    figures = [
        fit.plot_curve(x),
        fit.plot(),
        fit.plot_contrast(x, {f: ("$a^$", "_<b>")}),
        fit.plot_group_curves(x),
        fit.plot_posterior(),
        fit.plot_diagnostics(),
        spvmp.plot_compare(spvmp.compare({x: fit, y: fit})),
        spvmp.model(formula, data).plot_graph(),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="svg")
    assert [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()] == [r"\$a^\$", "_<b>"]


SINGLE_PLOTS = {
    "term": lambda ax: fitted("air").plot("s(Wind)", ax=ax),
    "curve": lambda ax: fitted("air").plot_curve("Wind", derivative=1, ax=ax),
    "map": lambda ax: fitted("air").plot_curve(("Wind", "Temp"), show="sd", ax=ax),
    "contrast": lambda ax: fitted("air").plot_contrast("Wind", {"Temp": (90, 60)}, ax=ax),
    "groups": lambda ax: fitted("sleep").plot_groups(effects="Days", ax=ax),
    "group curve": lambda ax: fitted("sleep").plot_group_curves("Days", labels=308, ax=ax),
    "posterior": lambda ax: fitted("sleep").plot_posterior("sigma", ax=ax),
    "bound": lambda ax: fitted("sleep").plot_elbo(ax=ax),
    "comparison": lambda ax: spvmp.plot_compare(spvmp.compare(dict.fromkeys("ab", fitted("air"))), ax=ax),
}


@pytest.mark.parametrize("name", SINGLE_PLOTS)
def test_a_single_plot_goes_where_it_is_asked(name):
    figure = Figure()
    ax, other = figure.subplots(2)
    assert SINGLE_PLOTS[name](ax) is figure
    assert ax.has_data() and not other.has_data()
    assert figure.axes == [ax, other]


def test_no_global_state_is_touched():
    script = """
import sys, matplotlib, spvmp
settings = lambda: {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
before = settings()
fit = spvmp.fit("accel ~ s(times)", spvmp.datasets.load("mcycle"))
assert fit.plot()._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules and settings() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_fit_saved_without_its_rows_draws_what_it_can(tmp_path):
    fitted("plants").save(tmp_path / "fit")
    fit = spvmp.load(tmp_path / "fit")
    assert not any(drawn(ax, PathCollection) for ax in [*fit.plot().axes, *fit.plot_curve("Time").axes])
    assert len(fit.plot_diagnostics(spvmp.datasets.load("soybean")).axes) == 4
    for needs_rows in (
        lambda: fit.plot_group_curves("Time", "Year"),
        lambda: fit.plot_curve("Time", marks="rug"),
    ):
        with pytest.raises(spvmp.SpvmpError, match="data=True"):
            needs_rows()


def test_the_quantile_plot_shows_the_sorted_residuals():
    ax = fitted("herds").plot_diagnostics(seed=3).axes[0]
    np.testing.assert_allclose(points(ax)[:, 1], np.sort(fitted("herds").residuals(seed=3)["residual"]))
    np.testing.assert_allclose(points(ax)[:, 0], stats.norm.ppf((np.arange(56) + 0.5) / 56))


@pytest.mark.parametrize("law", [stats.norm(1e6, 1e-3), stats.halfnorm(), stats.gamma(4)])
def test_densities_match_the_law_of_their_draws(law):
    x, height = density(law.rvs(40_000, random_state=1))
    assert np.abs(height - law.pdf(x)).max() < 0.06 * height.max()


def test_a_factor_graph_with_a_loop_shows_every_edge_and_name():
    a, b = SimpleNamespace(name="a"), SimpleNamespace(name="b")
    joins = {"prior": [a], "one": [a, b], "two": [a, b]}
    graph = SimpleNamespace(
        nodes=[a, b], fragments=[SimpleNamespace(name=n, nodes=v) for n, v in joins.items()]
    )
    (ax,) = spvmp.plot_graph(graph).axes
    assert len(ax.patches) == 5
    assert {text.get_text() for text in ax.texts} == {"a", "b", *joins}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("air").plot("s(wind)"), r"Did you mean 's\(Wind\)'"),
        (lambda: fitted("air").plot([]), "nothing to draw"),
        (lambda: fitted("air").plot(ax=Figure().add_subplot()), "2 panels"),
        (lambda: fitted("air").plot_curve("Wind", ax=Figure()), "one matplotlib Axes"),
        (lambda: fitted("air").plot_curve("Wind", marks="dots"), "marks must be"),
        (lambda: fitted("air").plot_curve("Wind", show="sd"), "map"),
        (lambda: fitted("air").plot_curve("Wind", derivative=1, marks="points"), "scale of the response"),
        (lambda: fitted("air").plot_groups(), "no group terms"),
        (lambda: fitted("plants").plot_groups(), "'Year', 'Year:Plot'"),
        (lambda: fitted("sleep").plot_group_curves("Days", labels="308"), "labels look like 308"),
        (lambda: spvmp.plot_compare({"a": fitted("air")}), "the table that spvmp.compare returns"),
        (lambda: spvmp.plot_graph(fitted("air")), "Expected a factor graph"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(spvmp.SpvmpError, match=message):
        call()


def heights(ax):
    return np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])


def test_means_comparisons_and_parameters_are_drawn_from_their_tables(count_fit):
    (ax,) = count_fit.plot_means("f", over="grid").axes
    np.testing.assert_allclose(heights(ax), count_fit.marginal_means("f", over="grid")["mean"])
    options = {"over": "grid", "measure": "ratio", "at": {"x": [1, 4]}}
    (ax,) = count_fit.plot_comparisons("f", **options).axes
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), count_fit.comparisons("f", **options)["mean"])
    assert ax.get_xscale() == "log" and ax.get_yticklabels()[1].get_text() == "b / a  (x = 4)"
    (ax,) = count_fit.plot_parameters(exponentiate=True).axes
    assert [each.get_text() for each in ax.get_yticklabels()] == ["z", "f[T.b]"]


def test_the_predictive_check_suits_the_family(waves, wave_fit, count_fit):
    assert wave_fit.plot_predictive().axes[0].get_ylabel() == "Density"
    bars = [each.get_height() for each in count_fit.plot_predictive().axes[0].patches]
    assert bars[0] == (waves["count"] == 0).sum() and sum(bars) == len(waves)
    shares = spvmp.fit("cbind(wins, losses) ~ f", waves, "logistic").plot_predictive().axes[0]
    np.testing.assert_allclose(heights(shares), waves.groupby("f").wins.mean() / 12)


def test_each_panel_suits_the_way_that_its_variable_is_used(waves):
    rows = waves.assign(on=waves.g % 2, t=np.exp(waves.t), a=waves.g**2)
    fit = spvmp.fit("y ~ s(log(t)) + z * f + on + x + a", rows)
    panels = {ax.get_xlabel(): ax for ax in fit.plot().axes}
    assert panels["t"].get_xscale() == "log"
    assert [each.get_text() for each in panels["z"].get_legend().get_texts()] == ["a", "b"]
    assert np.diff(heights(panels["on"])) == pytest.approx(fit.parameters().loc["on", "mean"])
    assert panels["on"].get_title("left").endswith("3 more held")
