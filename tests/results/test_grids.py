"""Curves stay true wherever an even grid, a mean or a fixed step would mislead."""

import numpy as np
import pandas as pd
import pytest

import spvmp

pytestmark = pytest.mark.filterwarnings("error::spvmp.SpvmpWarning")
SUMMARIES = ["mean", "sd", "lower", "upper"]
START = pd.Timestamp("2021-01-01", tz="Asia/Tokyo")


@pytest.fixture(scope="module")
def rows():
    rng, count = np.random.default_rng(1), 400
    frame = pd.DataFrame({"x": rng.uniform(size=count), "z": rng.normal(size=count)})
    frame["k"] = rng.choice([1, 2, 3, 5], count, p=[0.2, 0.2, 0.2, 0.4])
    frame["g"], frame["h"] = rng.integers(12, size=count), rng.choice(["a", "b"], count)
    frame["t"] = np.r_[0, 24 * 99, rng.integers(24 * 99, size=count - 2)]
    frame["when"] = START + pd.to_timedelta(frame.t, "h")
    frame["size"] = np.exp(rng.normal(0, 3, count))
    frame["start"] = 10 * frame.k + frame.z
    frame["end"] = frame.start + 0.1 + frame.x
    return frame.assign(y=rng.normal(0, 0.3, count))


def drawn(figure):
    return max(np.ptp(line.get_ydata()) for line in figure.axes[0].lines)


def is_predicted(fit, table, groups=False):
    pd.testing.assert_frame_equal(table[SUMMARIES], fit.predict(table, groups=groups))


def reloaded(fit, folder):
    fit.save(folder / "fit.spvmp")
    return spvmp.load(folder / "fit.spvmp")


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("trend", ["year", "s(year, k=5)"])
def test_a_trend_that_also_names_groups_is_a_trend(rows, trend, dated):
    year = START + pd.to_timedelta(rows.g, "D") if dated else 2000 + rows.g
    data = rows.assign(year=year, y=rows.y + 0.1 * rows.g + np.cos(9 * rows.g))
    fit = spvmp.fit(f"y ~ z + {trend} + (1 | year)", data)
    table = fit.curve("year")
    assert (len(table), table.attrs["factors"]) == (100, ())
    is_predicted(fit, table)
    slopes = fit.curve("year", derivative=1)["mean"].to_numpy()
    assert slopes == pytest.approx(np.gradient(table["mean"], 11 / 99), abs=0.01)
    each = fit.curve("z", by="year", points=2)
    assert len(each) == 24
    is_predicted(fit, each, groups=True)
    fit.plot()


def test_a_groups_curve_takes_no_effect_from_a_trend_that_it_holds(rows):
    data = rows.assign(y=rows.y + 3 * np.cos(9 * rows.g) + rows.k)
    fit = spvmp.fit("y ~ z + g + (1 | g) + (1 | k)", data)
    line = fit.plot_group_curves("z", "k", labels=[5]).axes[0].lines[1]
    middle = np.sort(data.g[data.k == 5])[(data.k == 5).sum() // 2]
    grid = pd.DataFrame({"z": line.get_xdata(), "k": 5, "g": middle})
    effect = fit.group_effects("k").set_index("group")["mean"][5]
    assert line.get_ydata() == pytest.approx(fit.predict(grid, groups=False)["mean"] + effect, abs=0.02)


@pytest.mark.parametrize(
    ("terms", "variable"),
    [
        ("s(when, bs='cc', period=1)", "when"),
        ("s(t, bs='cc', period=24) + t", "t"),
        ("s(I(t / 24), bs='cc', period=1)", "t"),
        ("s(t %% 24)", "t"),
        ("sin(2 * pi * t / 24)", "t"),
        ("sin(2 * pi * when)", "when"),
        ("s(hour(when))", "when"),
    ],
)
def test_many_cycles_are_followed(rows, terms, variable):
    data = rows.assign(y=rows.y + 2 * np.sin(2 * np.pi * rows.t / 24))
    fit = spvmp.fit(f"y ~ {terms}", data, functions={"hour": lambda when: when.dt.hour})
    table = fit.curve(variable)
    hours = table[variable] if variable == "t" else (table.when - START) / pd.Timedelta(1, "h")
    every = np.arange(24 * 99)
    assert np.interp(every, hours, table["mean"]) == pytest.approx(2 * np.sin(np.pi * every / 12), abs=0.6)
    assert drawn(fit.plot()) > 3.5
    with pytest.warns(spvmp.SpvmpWarning, match="cycles along"):
        fit.curve(variable, points=100)


def test_a_cyclic_smooth_is_drawn_once_over_its_folded_residuals(rows):
    data = rows.assign(y=rows.y + 2 * np.sin(2 * np.pi * rows.t / 24))
    fit = spvmp.fit("y ~ s(when, bs='cc', period=1)", data)
    assert np.ptp(fit.term(fit.terms().index[0]).when) == pd.Timedelta(1, "D")
    places = fit.plot().axes[0].collections[-1].get_offsets()[:, 0]
    assert 24 * np.asarray(places - places.min()) == pytest.approx(rows.t % 24, abs=1e-3)


def test_one_cycle_of_a_remainder_is_shown_whatever_the_times(rows):
    t = rows.t + rows.x
    fit = spvmp.fit("y ~ s(t %% 24)", rows.assign(t=t, y=rows.y + 2 * np.sin(np.pi * t / 12)))
    table = fit.term(fit.terms().index[0])
    assert 23 < np.ptp(table.t) <= 24.001
    assert np.ptp(table["mean"]) > 3.5


def test_too_many_cycles_shorten_the_grid_with_a_warning(rows):
    fit = spvmp.fit("y ~ sin(2 * pi * t)", rows.assign(t=rows.x * 1e4))
    with pytest.warns(spvmp.SpvmpWarning, match="stops at"):
        assert np.diff(fit.curve("t").t).max() < 1 / 12


def test_a_grid_does_not_step_over_a_crowded_end(rows):
    fit = spvmp.fit("y ~ s(log(size))", rows.assign(y=rows.y + np.sin(np.log(rows["size"]))))
    table = fit.curve("size")
    joined = np.interp(rows["size"], table["size"], table["mean"])
    assert joined == pytest.approx(fit.predict()["mean"], abs=0.15)


@pytest.mark.parametrize(
    "term",
    ["I(k == 2)", "I(k %in% c(2, 7))", "I(k > 1 & k < 3)", "I(k %% 2)", "C(k %% 2)", "ifelse(k == 2, 1, 0)"],
)
def test_codes_are_gridded_and_held_at_codes(rows, term, tmp_path):
    fit = spvmp.fit(f"y ~ z + {term}", rows.assign(y=rows.y + 3 * (rows.k == 2)))
    for each in (fit, reloaded(fit, tmp_path)):
        table = each.curve("k")
        assert table.k.tolist() == [1, 2, 3, 5]
        assert table["mean"].to_numpy() == pytest.approx([0, 3, 0, 0], abs=0.15)
        assert set(each.curve("z").k) == {5}
        assert set(each.curve("z", by="k").k) == {1, 2, 3, 5}
    assert drawn(fit.plot("k")) > 2.8


def test_codes_follow_an_update(rows):
    fit = spvmp.fit("y ~ z + I(k == 2)", rows[rows.k < 5]).update(rows[rows.k == 5])
    assert fit.curve("k").k.tolist() == [1, 2, 3, 5]


@pytest.mark.parametrize("test", ["t == 700", "when == '2021-01-30 04:00'"])
def test_a_value_singled_out_among_many_is_on_the_grid(rows, test):
    t = rows.t.where(rows.index % 10 > 0, 700)
    data = rows.assign(t=t, when=START + pd.to_timedelta(t, "h"), y=rows.y + 3 * (t == 700))
    assert np.ptp(spvmp.fit(f"y ~ I({test})", data).curve(test.split()[0])["mean"]) == pytest.approx(
        3, abs=0.2
    )


def test_a_slope_ignores_a_jump(rows):
    fit = spvmp.fit("y ~ k + I(k == 2) + I(k > 3)", rows)
    assert fit.curve("k", derivative=1)["mean"].to_numpy() == pytest.approx(fit.parameters()["mean"]["k"])


@pytest.mark.parametrize("name", ["mean", "sd", "partial_residual", "self"])
def test_a_column_may_have_any_name(rows, name):
    data = rows.assign(y=rows.y + np.sin(5 * rows.x) + np.cos(rows.g))
    plain = spvmp.fit("y ~ s(x, k=6) + z + (1 | g)", data)
    fit = spvmp.fit(f"y ~ s({name}, k=6) + z + (1 | g)", data.rename(columns={"x": name}))
    table, expected = fit.curve(name, derivative=1), plain.curve("x", derivative=1)
    assert table[[*table.attrs["variables"], *SUMMARIES]].to_numpy() == pytest.approx(
        expected[["x", *SUMMARIES]].to_numpy()
    )
    for draw in (
        lambda f, x: f.plot(),
        lambda f, x: f.plot_curve(x),
        lambda f, x: f.plot_group_curves(x, labels=1),
    ):
        ours, theirs = draw(fit, name).axes[0], draw(plain, "x").axes[0]
        assert ours.get_xlabel() == name
        assert ours.lines[-1].get_xydata() == pytest.approx(theirs.lines[-1].get_xydata())
        assert np.allclose(ours.collections[-1].get_offsets(), theirs.collections[-1].get_offsets())
    assert fit.plot_curve(["z", name]).axes[0].get_ylabel() == name
    assert f"{name} = 0.{round(1e4 * data.x.mean())}" in fit.plot_curve("z").axes[0].get_title("left")


@pytest.mark.parametrize("name", ["mean", "self"])
def test_a_factor_may_have_any_name(rows, name):
    fit = spvmp.fit(f"y ~ {name} + s(x, by={name}, k=5) + z", rows.rename(columns={"h": name}))
    for figure in (fit.plot(), fit.plot_curve("x")):
        assert figure.axes[0].get_legend().get_title().get_text() == name
    fit.plot_contrast("x", {name: ("a", "b")})
    assert fit.plot_curve(["x", "z"]).axes[0].get_title("left") == f"{name} = a"


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("term", "shape", "derivatives"),
    [
        ("log(size)", np.log, (lambda v: 1 / v, lambda v: -(v**-2))),
        ("I(1 / size)", np.reciprocal, (lambda v: -(v**-2), lambda v: 2 * v**-3)),
        ("sqrt(size)", np.sqrt, (lambda v: v**-0.5 / 2, lambda v: -(v**-1.5) / 4)),
        ("log(-size)", np.log, (lambda v: 1 / v, lambda v: -(v**-2))),
    ],
)
def test_derivatives_are_right_at_a_crowded_end(rows, term, shape, derivatives, order):
    size = -rows["size"] if "-" in term else rows["size"]
    fit = spvmp.fit(f"y ~ {term}", rows.assign(size=size, y=rows.y + shape(rows["size"])))
    at = np.quantile(size, [0, 0.02, 0.5, 0.98, 1])
    expected = fit.parameters()["mean"].iloc[1] * derivatives[order - 1](at)
    found = fit.curve("size", at={"size": at}, derivative=order)["mean"].to_numpy()
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.filterwarnings("ignore::spvmp.SpvmpWarning")
@pytest.mark.parametrize("term", ["s(log(size))", "s(size)"])
def test_a_smooths_derivatives_are_right_at_a_crowded_end(rows, term):
    size = rows["size"] ** (1 if "log" in term else 0.7)
    fit = spvmp.fit(f"y ~ {term}", rows.assign(size=size, y=rows.y + np.sin(np.log(size))))
    at = np.quantile(size, [0.02, 0.2])
    below, middle, above = (fit.predict({"size": at * each})["mean"].to_numpy() for each in (0.99, 1, 1.01))
    differences = (above - below) / (0.02 * at), (above - 2 * middle + below) / (0.01 * at) ** 2
    for order, expected in enumerate(differences, 1):
        found = fit.term(term, at={"size": at}, derivative=order)["mean"].to_numpy()
        assert found == pytest.approx(expected, rel=0.01)


def test_an_infinite_slope_is_warned_of_and_a_flat_point_is_not(rows):
    with pytest.warns(spvmp.SpvmpWarning, match="too steep"):
        spvmp.fit("y ~ sqrt(g)", rows).curve("g", derivative=1)
    fit = spvmp.fit("y ~ z + I(z^3)", rows)
    slope = fit.curve("z", at={"z": [0, 1e-17]}, derivative=1)["mean"].to_numpy()
    assert slope == pytest.approx(fit.parameters()["mean"]["z"])


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("term", ["log(end - start)", "s(log(end - start), k=6)", "I(1 / (end - start))"])
def test_a_grid_stays_where_an_expression_of_two_columns_was_fitted(rows, term, dated, tmp_path):
    data = rows.assign(y=rows.y + np.log(rows.end - rows.start))
    if dated:
        data = data.assign(**{name: START + pd.to_timedelta(rows[name], "D") for name in ("start", "end")})
    fit = spvmp.fit(f"y ~ z + {term}", data)
    lengths = data.end - data.start
    for each, name in ((fit, "end"), (reloaded(fit, tmp_path), "start")):
        table = each.curve(name)
        shares = (table.end - table.start - lengths.min()) / (lengths.max() - lengths.min())
        assert shares.agg(["min", "max"]).tolist() == pytest.approx([0, 1], abs=0.02)
        is_predicted(each, table)
    is_predicted(fit, fit.curve("z", at={"end": data.end[0]}))
    assert fit.curve("end", by="start", simultaneous=True, derivative=1, points=9)["sd"].gt(0).all()
    fit.plot()


def test_a_smooth_of_one_expression_is_drawn_along_it(rows):
    data = rows.assign(gap=np.log(rows.end - rows.start), y=rows.y + np.sin(5 * rows.x))
    ours, theirs = (spvmp.fit(f"y ~ s({each})", data).plot().axes[0] for each in ("log(end - start)", "gap"))
    assert ours.get_xlabel() == "log(end - start)"
    assert ours.lines[-1].get_xydata() == pytest.approx(theirs.lines[-1].get_xydata())
    assert np.allclose(ours.collections[-1].get_offsets(), theirs.collections[-1].get_offsets())


@pytest.mark.parametrize(
    "term", ["cut(end - start, c(0, 0.5, 2))", "poly(log(end - start), 2)", "own(end, start)"]
)
def test_functions_that_refuse_a_value_bound_the_grid(rows, term):
    fit = spvmp.fit(f"y ~ {term}", rows, functions={"own": lambda a, b: np.log(a - b)})
    table = fit.curve("end")
    assert len(table) > 90
    is_predicted(fit, table)


def test_an_expression_with_no_value_at_the_callers_own_point_is_named(rows):
    fit = spvmp.fit("y ~ z + log(end - start) + (1 | g)", rows)
    fit.plot_group_curves("end", labels=[1])
    fit.plot_curve(["start", "end"])
    with pytest.raises(spvmp.SpvmpError, match=r"log\(end - start\) has no value at end = 20, start = 30"):
        fit.curve("z", at={"start": 30, "end": 20})


def test_a_divisor_is_kept_from_zero(rows):
    b = (1 + rows.x[:200]).to_numpy()
    data = rows.assign(a=rows.z - rows.z.mean(), b=np.r_[b, -b])
    fit = spvmp.fit("y ~ x + I(a / b)", data)
    for name in ("x", "a", "b"):
        table = fit.curve(name, at={"a": 1} if name == "b" else None)
        assert (table.a / table.b).abs().max() < 2 * (data.a / data.b).abs().max()
    assert np.ptp(fit.curve("a").a) > 0.9 * np.ptp(data.a)


def test_a_centred_divisor_is_not_held_near_zero(rows):
    fit = spvmp.fit("y ~ x + I(k / z)", rows)
    assert abs(fit.curve("x").z[0]) > rows.z.abs().quantile(0.25)


def test_a_fit_on_partitions_has_the_same_grids(rows):
    frames = pytest.importorskip("dask.dataframe")
    formula, data = "y ~ I(k == 2) + log(end - start)", rows.sort_values("k")
    whole, split = spvmp.fit(formula, data), spvmp.fit(formula, frames.from_pandas(data, 3, sort=False))
    for name in ("k", "end"):
        pd.testing.assert_frame_equal(split.curve(name).iloc[:, :3], whole.curve(name).iloc[:, :3])


def test_a_steep_probabilitys_derivatives_are_right_beside_a_long_tail(rows):
    events = np.random.default_rng(2).uniform(size=len(rows)) < 1 / (1 + np.exp(2 - 2 * rows["size"]))
    fit = spvmp.fit("event ~ size", rows.assign(event=events), "logistic", priors="diffuse")
    at, step = np.array([0.3, 1.8]), 0.01
    below, middle, above = (fit.predict({"size": at + each})["mean"].to_numpy() for each in (-step, 0, step))
    for order, expected in enumerate(
        [(above - below) / (2 * step), (above - 2 * middle + below) / step**2], 1
    ):
        found = fit.curve("size", at={"size": at}, derivative=order)["mean"].to_numpy()
        assert found == pytest.approx(expected, rel=0.02)
