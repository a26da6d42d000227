"""Comparisons, bands and trials, against what pandas and R make of the same words."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_agree, dense, fit, refused, sample, warns

import spvmp
from spvmp.design import learn
from spvmp.families import Logistic

DATA = sample()
GRADES = ["low", "mid", "high"]
GRADED = DATA.assign(o=pd.Categorical.from_codes(DATA.g % 3 + 1, ["none", *GRADES], ordered=True))


def column(written, data, new=None, **functions):
    """The values of an expression in the fitted rows, or in `new` ones."""
    design, training = learn([f"y ~ offset({written})"], data, functions=functions)
    return (training if new is None else design.rows(new)).rows[0].offset


def levels(written, data):
    """Each row's level, by name."""
    design, training = learn([f"y ~ 0 + {written}"], data)
    predictor = design.predictors[0]
    dummies = dense(training.rows[0].matrix, predictor) @ np.linalg.inv(predictor.fixed_map)
    return [predictor.fixed_names[place].partition(")[")[2][:-1] for place in dummies.argmax(axis=1)]


@pytest.mark.parametrize(
    ("written", "meaning"),
    [
        ("2 < x < 7", None),
        ("7 >= day > 2", None),
        ("-1 < z < t <= x", None),
        ("day == g == 3", None),
        ("1 < day != 4", None),
        ("2 < x < 7 & z > 0", "2 < x < 7 and z > 0"),
        ("!2 < x < 7", "not 2 < x < 7"),
        ("(2 < x) < t", None),
        ("x > 4 == FALSE", "not x > 4"),
    ],
)
def test_a_chain_of_comparisons_means_what_it_does_in_python(written, meaning):
    expected = [eval(meaning or written, row) for row in DATA.to_dict("records")]
    np.testing.assert_array_equal(column(written, DATA), expected)


@pytest.mark.parametrize(
    ("written", "function"),
    [
        ("o >= 'mid'", lambda o: o >= "mid"),
        ("'low' < o < 'high'", lambda o: o == "mid"),
        ("np.less(o, 'high')", lambda o: o < "high"),
        ("factor(o, levels=c('high', 'low', 'mid'), ordered=TRUE) > 'low'", lambda o: o == "mid"),
        ("own(o)", lambda o: o >= "mid"),
        ("own(o)", lambda o: o.cat.codes),
        ("own(C(o))", lambda o: o.cat.codes),
    ],
)
def test_an_ordered_factor_keeps_its_order_however_new_rows_hold_it(written, function):
    np.testing.assert_array_equal(column(written, GRADED, own=function), function(GRADED.o))
    for held in GRADES, pd.Categorical(GRADES):
        expected = function(pd.Series(GRADES, dtype=GRADED.o.dtype))
        np.testing.assert_array_equal(column(written, GRADED, {"o": held}, own=function), expected)


def test_ordered_numbers_are_compared_by_their_order():
    data = DATA.assign(rank=pd.Categorical(DATA.g % 3, [2, 1, 0], ordered=True))
    np.testing.assert_array_equal(column("rank > 1", data), data["rank"] > 1)


def test_only_levels_in_an_order_can_be_compared():
    with refused("ordered categorical"):
        column("f > 'a'", DATA.astype({"f": "category"}))
    with refused("'top' has no place"):
        column("o > 'top'", GRADED)
    with refused("no place.*'top'"):
        column("own(o)", GRADED, {"o": ["top"]}, own=lambda o: o > "low")


def test_a_function_written_for_plain_text_still_gets_its_numbers():
    scores = {"none": -1, "low": 0, "mid": 1, "high": 5}
    expected = GRADED.o.astype(str).map(scores)
    np.testing.assert_array_equal(column("own(o)", GRADED, own=lambda o: o.map(scores)), expected)
    np.testing.assert_array_equal(column("own(o)", GRADED, own=lambda o: o + "!" == "mid!"), expected == 1)


HOURS = pd.Timestamp("2022-06-01", tz="Asia/Tokyo") + pd.to_timedelta(DATA.g, "h")


@pytest.mark.parametrize(
    ("values", "function"),
    [
        (HOURS, lambda v: v.dt.hour),
        (HOURS.astype(object), lambda v: v.dt.hour),
        (HOURS.astype("category"), lambda v: v.dt.hour),
        (HOURS.dt.tz_localize(None).dt.to_period("h"), lambda v: v > pd.Period("2022-06-01 04:00", "h")),
        (pd.cut(DATA.x, [0, 2.5, 6, 10]), lambda v: np.array([each.mid for each in v])),
        (HOURS.dt.tz_convert("Asia/Karachi").dt.date, lambda v: v == datetime.date(2022, 6, 1)),
        (DATA.f.map(str.encode), lambda v: v == b"a"),
        (GRADED.o, lambda v: v >= "mid"),
    ],
)
def test_a_function_sees_the_column_as_it_was_fitted(values, function, tmp_path):
    expected = function(HOURS if isinstance(values[0], pd.Timestamp) else values).astype(float)
    found = fit("y ~ I(1 * own(v))", DATA.assign(v=values), functions={"own": function})
    plain = fit("y ~ v", DATA.assign(v=expected))
    found.save(tmp_path / "fit", data=True)
    loaded = spvmp.load(tmp_path / "fit", functions={"own": function})
    assert_agree(loaded.predict(), plain.predict())
    assert np.ptp(loaded.curve("v")["mean"]) == pytest.approx(np.ptp(plain.predict()["mean"]), rel=1e-3)


def test_dates_in_another_zone_are_converted_for_a_function():
    new = {"v": HOURS.dt.tz_convert("UTC")}
    np.testing.assert_array_equal(
        column("own(v)", DATA.assign(v=HOURS), new, own=lambda v: v.dt.hour), DATA.g
    )


def test_a_date_in_quotes_is_in_the_zone_of_its_column():
    data = DATA.assign(a=HOURS.dt.tz_convert("America/Lima"), b=HOURS)
    written = "(a > '2022-05-31 12:00') + (b > '2022-06-01 05:00')"
    expected = 1 * (data.a > "2022-05-31 12:00") + (data.b > "2022-06-01 05:00")
    np.testing.assert_array_equal(column(written, data), expected)


def test_counts_see_the_order_too():
    functions = {"own": lambda o: o >= "mid"}
    training = learn(["cbind(own(o), o < 'mid') ~ x"], GRADED, family=Logistic(), functions=functions)[1]
    np.testing.assert_array_equal(training.response, GRADED.o >= "mid")
    np.testing.assert_array_equal(training.trials, 1)


def test_a_polars_enum_is_ordered():
    data = pl.DataFrame({"y": DATA.y, "o": pl.Series(list(GRADED.o), dtype=pl.Enum(GRADES))})
    np.testing.assert_array_equal(column("o >= 'mid'", data), data["o"] >= "mid")


def test_a_function_that_compares_categories_alphabetically_is_pointed_out():
    with warns("alphabetically"):
        column("own(f)", DATA.astype({"f": "category"}), own=lambda f: f > "a")


def test_a_function_takes_lists():
    found = column("own(f, ['a', 'b'], None)", DATA, own=lambda f, chosen, nothing: f.isin(chosen))
    np.testing.assert_array_equal(found, DATA.f != "c")


TENTHS = DATA[["y"]].assign(dose=(DATA.day + 1) / 10)
NARROW = [
    *(TENTHS.astype({"dose": each}) for each in ("float32", "float16", "Float32", "float32[pyarrow]")),
    pl.from_pandas(TENTHS.astype({"dose": "float32"})),
]


@pytest.mark.parametrize("data", NARROW)
def test_narrow_floats_meet_thresholds_as_they_were_written(data):
    for written in (
        *("dose > 0.2", "dose >= 0.7", "dose == 0.3", "dose %in% c(0.1, 0.7)", "np.isin(dose, [0.3, 0.9])"),
        *("cut(dose, c(0, 0.2, 0.7, 1), labels=FALSE)", "floor(10 * dose)", "np.digitize(dose, [0.7])"),
    ):
        np.testing.assert_array_equal(column(written, data), column(written, TENTHS), written)
    assert levels("C(dose)", data) == list(TENTHS.dose.astype(str))


def test_a_long_fraction_in_single_precision():
    thirds = DATA.assign(v=DATA.day / 3)
    narrow = thirds.astype({"v": "float32"})
    np.testing.assert_array_equal(column("v > 1 / 3", narrow), narrow.v > 1 / 3)
    for fitted, new in (thirds, narrow), (narrow, thirds):
        found = fit("y ~ C(v)", fitted)
        assert_agree(found.predict(new), found.predict())


WHOLE = pd.DataFrame({"y": np.sin(np.arange(11)), "v": np.arange(11)})


# The levels, and the number of rows in each, are those of R's table(cut(0:10, ...)).
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("c(-Inf, 5, Inf)", {"(-Inf,5]": 6, "(5,Inf]": 5}),
        ("[-np.inf, 5, float('inf')], right=FALSE", {"[-Inf,5)": 5, "[5,Inf)": 6}),
        ("c(-1, 5, 11), FALSE", {"[-1,5)": 5, "[5,11)": 6}),
        ("3", {"(-0.01,3.33]": 4, "(3.33,6.67]": 3, "(6.67,10]": 4}),
        ("seq(0, 10, by=5), include.lowest=TRUE", {"[0,5]": 6, "(5,10]": 5}),
        ("seq(0, 10, length.out=3), include.lowest=T, right=F", {"[0,5)": 5, "[5,10]": 6}),
        ("c(-1:1 * 4, Inf)", {"(-4,0]": 1, "(0,4]": 4, "(4,Inf]": 6}),
        ("c(-1, 2, 10), c('young', 'old')", {"young": 3, "old": 8}),
        ("breaks=c(-1, 2, 5, 10), labels=c('out', 'in', 'out')", {"out": 8, "in": 3}),
        ("quantile(v), include.lowest=TRUE", {"[0,2.5]": 3, "(2.5,5]": 3, "(5,7.5]": 2, "(7.5,10]": 3}),
        ("c(-Inf, median(v), max(v))", {"(-Inf,5]": 6, "(5,10]": 5}),
    ],
)
def test_cut_is_rs(arguments, expected):
    assert pd.Series(levels(f"cut(v, {arguments})", WHOLE)).value_counts().to_dict() == expected


@pytest.mark.parametrize(
    "written",
    [
        "pd.cut(day, 3)",
        "pd.cut(day, 3, right=False)",
        "pd.cut(day, [0, 3, 9], include_lowest=True)",
        "pd.cut(x, bins=np.arange(0, 12, 2.5), labels=['a', 'b', 'c', 'd'])",
        "pd.cut(day, range(-1, 12, 4))",
        "pd.qcut(x, 3)",
        "pd.qcut(day, [0, 0.01, 0.5, 1], duplicates='drop')",
    ],
)
def test_cut_is_pandas(written):
    expected = eval(written, {"pd": pd, "np": np, **DATA})
    assert levels(written, DATA) == [str(each) for each in expected]


@pytest.mark.parametrize("written", ["pd.cut(x, 4, labels=False)", "pd.qcut(x, 4, labels=False)"])
def test_learned_breaks_are_replayed(written):
    expected = eval(written, {"pd": pd, **DATA})
    np.testing.assert_array_equal(column(written, DATA, DATA.tail(2)), expected.tail(2))


def test_a_curve_over_learned_breaks_steps_between_the_bands_means():
    curve = fit("y ~ cut(x, c(0, median(x), Inf))", DATA, priors="diffuse").curve("x")
    means = DATA.y.groupby(DATA.x > DATA.x.median()).mean()
    np.testing.assert_allclose(
        curve["mean"], np.where(curve.x > DATA.x.median(), means[True], means[False]), atol=1e-3
    )


def test_quantiles_count_weights_as_repeats():
    data = DATA.assign(w=DATA.day + 1)
    found = learn(["y ~ offset(quantile(x, 0.3))"], data, weights="w")[1].rows[0].offset
    np.testing.assert_allclose(found, np.quantile(data.x.repeat(data.w), 0.3))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("cut(day, c(0, 5, 9))", "include.lowest"),
        ("cut(day, c(-1, 5, 9), labels=c('a'))", "one label for each of the 2"),
        ("cut(day, 1)", "from 2 up"),
        ("cut(day)", "needs its breaks"),
        ("cut(day, seq(0, 1e9, 1))", "up to 10,000"),
        ("pd.qcut(day, 50)", "repeated breaks"),
        ("log(c(1, 2))", "list"),
        ("np.where(x > 1)", "a test and its outcomes"),
        ("f.isin(['a'])", r"np.isin\(f"),
        ("C(f, Treatment(3))", "not among the levels"),
        ("C(f, Sum(base='a'))", "takes only omit"),
        ("C(f, ['a', 'b', 'c'])", "levels="),
    ],
)
def test_refusals_name_the_cure(written, message):
    with refused(message):
        learn([f"y ~ {written}"], DATA)


@pytest.mark.parametrize("written", ["np.isin(day, [4])", "np.equal(day, 4)", "np.select([day == 4], [1])"])
def test_a_curve_shows_a_code_that_numpy_singles_out(written):
    curve = fit(f"y ~ {written}", DATA.assign(y=DATA.z / 10 + 3 * (DATA.day == 4))).curve("day")
    assert np.ptp(curve["mean"]) == pytest.approx(3, abs=0.2)


COUNTS = DATA.assign(n=10, won=DATA.day, lost=10 - DATA.day, p=DATA.day / 10, a=4, b=6, pct=10 * DATA.day)


@pytest.mark.parametrize(
    ("response", "new", "trials"),
    [
        ("won, n - won", {"n": [3, 20]}, [3, 20]),
        ("won, n - won", {"n": [3, np.nan], "won": [np.nan, 50]}, [3, np.nan]),
        ("n - lost, lost", {"n": [3, 20]}, [3, 20]),
        ("won, I(-won + a + b)", {"a": [1, 2], "b": [5, 5]}, [6, 7]),
        ("won, 10 - won", {"z": [0, 1]}, [10, 10]),
        ("p * n, n * (1 - p)", {"n": [3, 20]}, [3, 20]),
        ("round(n * pct / 100), round(n * (100 - pct) / 100)", {"n": [3, 20]}, [3, 20]),
        ("won, lost", {"won": [1, 2], "lost": [0, 5]}, [1, 7]),
    ],
)
def test_trials_need_only_the_columns_that_do_not_cancel(response, new, trials):
    design = learn([f"cbind({response}) ~ z"], COUNTS, family=Logistic())[0]
    np.testing.assert_array_equal(design.trials(new), trials)


def test_an_interval_for_new_counts_needs_their_trials_alone():
    found = fit("cbind(won, n - won) ~ z", COUNTS, "logistic")
    new = COUNTS[["z", "n"]]
    pd.testing.assert_frame_equal(
        found.predict(new, interval="prediction"), found.predict(interval="prediction")
    )
    with refused("the column 'n'"):
        found.predict(new[["z"]], interval="prediction")
    with refused("whole numbers"):
        found.predict(new.assign(n=2.5), interval="prediction")
