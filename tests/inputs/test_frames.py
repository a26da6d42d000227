"""Frames as people have them."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from samples import assert_agree, assert_same_fit, fit, refused, sample, warns

import spvmp

DATA = sample().assign(x=lambda d: (d.x * 8).round() / 8)
MODEL = "y ~ s(x, k=6) + f + I(day^3) + (1 | g)"
START = pd.Timestamp("2021-03-01")


@pytest.fixture(scope="module")
def clean():
    return fit(MODEL, DATA)


def test_missing_values_cost_their_rows_only():
    formula = "count ~ scale(z) + f + (1 | g) + offset(log(t))"
    data = DATA.assign(w=1.0 + DATA.day % 2, unused=np.nan)
    holes = data.astype({"count": float, "g": float})
    for row, column in enumerate(["count", "z", "f", "g", "t", "w"]):
        holes.loc[row, column] = np.nan
    found = fit(formula, holes, "poisson", weights="w")
    assert_agree(found.parameters(), fit(formula, data[6:], "poisson", weights="w").parameters())
    assert found.n_obs == len(data) - 6
    assert "6 dropped" in str(found.summary())


def test_repeated_index_labels_lose_one_row():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 5)).set_axis(DATA.index % 3)
    found = fit(MODEL, data)
    assert found.n_obs == len(DATA) - 1
    assert_same_fit(found, fit(MODEL, DATA.drop(5)))


@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(lambda d: d.convert_dtypes(), id="nullable"),
        pytest.param(lambda d: d.convert_dtypes(dtype_backend="pyarrow"), id="arrow"),
        pytest.param(lambda d: d.astype({"x": "float32", "y": "float32"}), id="float32"),
        pytest.param(lambda d: d.astype({"day": "int8", "g": "uint8"}), id="small integers"),
        pytest.param(
            lambda d: d.assign(f=pd.Categorical(d.f, ["0", "a", "b", "bb", "c"])), id="unused levels"
        ),
        pytest.param(
            lambda d: d.assign(f=[f.encode() + b"\0" * (g % 2) for f, g in zip(d.f, d.g, strict=True)]),
            id="padded bytes",
        ),
        pytest.param(lambda d: d.astype(object), id="objects"),
        pytest.param(lambda d: d.assign(x=d.x.map(decimal.Decimal)), id="decimals"),
        pytest.param(pl.from_pandas, id="polars"),
        pytest.param(lambda d: pl.from_pandas(d).cast({"f": pl.Enum(["a", "b", "c", "d"])}), id="enum"),
        pytest.param(lambda d: pl.from_pandas(d).cast({"f": pl.Categorical}), id="polars categories"),
        pytest.param(pa.Table.from_pandas, id="pyarrow"),
        pytest.param(lambda d: d.to_dict("list") | {"unused": [1]}, id="dict"),
    ],
)
def test_types_do_not_change_the_fit(convert, clean):
    found = fit(MODEL, convert(DATA))
    assert list(found.parameters().index) == list(clean.parameters().index)
    assert_agree(found.parameters(), clean.parameters())
    assert_agree(clean.predict(convert(DATA)), clean.predict())


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (DATA.x.map(lambda x: str(x).replace(".", ",")), "1,"),
        (DATA.x.map(lambda x: f"{1000 * x:,.0f}"), "1,"),
        (DATA.day.astype(str) + "%", "0%"),
        (DATA.x.map("${:.2f}".format), r"\$1"),
        (DATA.day.astype(str) + " kg", "0 kg"),
        (DATA.x.astype(str).mask(DATA.index == 3, "n/a"), "n/a"),
        (DATA.x.astype(object).mask(DATA.index == 3, "refused"), "refused"),
        ((DATA.day % 3).astype(str).mask(DATA.index == 3, "#DIV/0!"), "#DIV"),
        ((DATA.day % 2).map({0: "1,5", 1: "2,5"}), "1,5"),
    ],
)
@pytest.mark.parametrize(
    "formula", ["y ~ v", "y ~ s(v)", "y ~ log(v)", "y ~ (v | g)", "y ~ s(x, by=v)", "v ~ x"]
)
def test_numbers_held_as_text_are_refused(formula, text, shown):
    with refused(f"numbers as text.*{shown}"):
        fit(formula, DATA.assign(v=text))


def test_a_handful_of_codes_is_a_factor_and_so_is_anything_in_c():
    data = DATA.assign(children=(DATA.day % 4).map({0: "0", 1: "1", 2: "2", 3: "3+"}), d=DATA.day.astype(str))
    assert "children[T.3+]" in fit("y ~ children", data).parameters().index
    assert "C(d)[T.9]" in fit("y ~ C(d)", data).parameters().index


@pytest.mark.parametrize("formula", ["y ~ f", "y ~ (1 | f)"])
@pytest.mark.parametrize("twin", ["A", "a ", "\xa0a"])
def test_levels_that_look_alike_are_shown(formula, twin):
    with warns("differ only in case or spaces") as caught:
        spvmp.fit(formula, DATA.assign(f=DATA.f.mask(DATA.index < 9, twin)))
    assert repr(twin) in str(caught[0].message)


@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(lambda span: (START + span).astype("M8[s]"), id="seconds"),
        pytest.param(lambda span: (START + span).astype("M8[ns]"), id="nanoseconds"),
        pytest.param(
            lambda span: (START + span).dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"), id="zone"
        ),
        pytest.param(lambda span: (START + span).dt.date, id="date objects"),
        pytest.param(lambda span: (START + span).dt.to_period("D"), id="periods"),
        pytest.param(lambda span: span.astype("m8[ms]"), id="durations"),
    ],
)
def test_times_are_elapsed_days(convert):
    days = 8 * (DATA.x - DATA.x.min())
    data = DATA.assign(when=convert(pd.to_timedelta(days, unit="D")))
    for formula in "y ~ when", "y ~ s(when, k=8)":
        found, expected = fit(formula, data), fit(formula, DATA.assign(when=days))
        assert_agree(found.parameters(), expected.parameters())
        assert_agree(found.predict(data.tail(2)), expected.predict().tail(2))


def test_curves_are_labelled_in_dates():
    when = START.tz_localize("Asia/Tokyo") + pd.to_timedelta(DATA.day, unit="D")
    found = fit("y ~ s(when) + I(when >= '2021-03-05')", DATA.assign(when=when))
    assert list(found.curve("when", points=2)["when"]) == [when.min(), when.max()]
    assert_same_fit(found, fit("y ~ s(day) + I(day >= 4)", DATA))
    with refused("time zone"):
        found.predict({"when": [datetime.datetime(2021, 3, 2)]})
    with refused("date values.*given number"):
        found.predict({"when": [3]})


@pytest.mark.parametrize(
    ("response", "success"),
    [
        (DATA.won == 1, "True"),
        (DATA.won.astype(float), "1"),
        (DATA.won.map({0: "no", 1: "yes"}), "yes"),
        (pd.Categorical.from_codes(DATA.won, ["worse", "better"]), "better"),
    ],
)
def test_two_outcomes_in_any_type(response, success):
    found = fit("v ~ z", DATA.assign(v=response), "logistic")
    assert_agree(found.parameters(), fit("won ~ z", DATA, "logistic").parameters())
    assert success in str(found.summary())


@pytest.mark.parametrize("ids", [DATA.g + 0.5, DATA.g.map("s{}".format), DATA.g.astype(str), DATA.g + 2**60])
def test_groups_are_keyed_by_value(ids, clean):
    found = fit(MODEL, DATA.assign(g=ids))
    assert_same_fit(found, clean, 0.02)
    assert set(found.group_effects()["group"]) == set(ids)


def test_groups_are_keyed_by_tuple():
    data = DATA.assign(a=np.where(DATA.g < 6, "1_1", "1"), b=np.where(DATA.g % 2, "1", "1_1"))
    groups = fit("y ~ (1 | a/b)", data).group_effects("a:b")["group"]
    assert set(groups) == {("1", "1"), ("1", "1_1"), ("1_1", "1"), ("1_1", "1_1")}


@pytest.mark.parametrize(
    ("formula", "family", "change", "message"),
    [
        ("y ~ x", "gaussian", {"x": np.inf}, "x is infinite.*row 7"),
        ("y ~ x", "gaussian", {"y": -np.inf}, "y is infinite.*row 7"),
        ("y ~ log(x)", "gaussian", {"x": 0}, r"log\(x\) is infinite.*row 7"),
        ("y ~ s(sqrt(x))", "gaussian", {"x": -1}, "undefined.*row 7"),
        ("count ~ offset(log(t))", "poisson", {"t": 0}, r"log\(t\) is infinite"),
        ("y ~ I(x * 1e-200)", "gaussian", {}, "Rescale"),
        ("count ~ x", "poisson", {"count": -1}, "count.*7"),
        ("count ~ x", "poisson", {"count": 1.5}, "count.*7"),
        ("won ~ x", "logistic", {"won": 2}, "two outcomes.*0, 1, 2"),
        ("f ~ x", "logistic", {}, "two outcomes.*'a', 'b', 'c'"),
        ("h ~ x", "gaussian", {}, 'family="logistic"'),
        ("cbind(won, 1 - won) ~ x", "logistic", {"won": 2}, "row 7.*more successes than trials"),
        ("cbind(won, 1 - won) ~ x", "logistic", {"won": 0.5}, "row 7.*fractional"),
        ("cbind(won, 1 - won) ~ x", "poisson", {}, "binomial counts"),
    ],
)
def test_impossible_values_are_refused(formula, family, change, message):
    data = DATA.assign(
        **{name: DATA[name].astype(float).mask(DATA.index == 7, change[name]) for name in change}
    )
    with refused(message):
        fit(formula, data, family)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (DATA.z, "negative"),
        (np.ones(5), "each of the 120 rows"),
        (DATA.t[::-1], "index"),
        ("f", "must be numbers"),
        ("tt", "no column 'tt'"),
        (np.zeros(len(DATA)), "No rows are left"),
    ],
)
def test_impossible_weights_are_refused(weights, message):
    with refused(message):
        fit("y ~ x", DATA, weights=weights)


def test_no_rows_left():
    with refused(r"No rows are left.*z \(120\)"):
        fit("y ~ x + z", DATA.assign(z=None))
    with refused("no rows"):
        fit("y ~ x", DATA[:0])


def test_row_order_does_not_change_the_fit(clean):
    shuffled = DATA.sort_values(["g", "x"], ascending=False)
    assert_agree(fit(MODEL, shuffled).predict().sort_index(), clean.predict())


def test_the_callers_frame_is_neither_changed_nor_kept():
    def vandal(x):
        x *= 2
        return x

    data = DATA.assign(z=DATA.z.mask(DATA.index == 0), w=2.0)
    before = data.copy(deep=True)
    found = fit("y ~ vandal(x) + f + (1 | g)", data, weights="w", functions={"vandal": vandal})
    predicted, residuals = found.predict(data), found.residuals()
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["x", "y", "w"]] = 1.0
    assert_agree(found.predict(), predicted)
    pd.testing.assert_frame_equal(found.residuals(), residuals)


def test_two_columns_of_one_name_are_refused():
    with refused("2 columns called 'x'"):
        fit("y ~ x", DATA.rename(columns={"z": "x"}))


CSV = DATA[["y", "x", "f", "day", "g"]].to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


@pytest.mark.parametrize(
    "raw",
    [
        pytest.param(CSV.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(f"y , x,f\xa0,day,g \n{BODY}".encode("latin-1"), id="spaces in the header"),
        pytest.param(f"{HEADER}\n,,,,\n{BODY},,,,\n,, ,,\n".encode(), id="empty rows"),
    ],
)
def test_spreadsheet_files_that_give_the_clean_result(raw, clean):
    assert_agree(
        fit(MODEL, pd.read_csv(io.BytesIO(raw), encoding="latin-1")).parameters(), clean.parameters()
    )


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (CSV.replace(",", ";"), {}, "sep=';'"),
        (CSV.replace(",", ";").replace(".", ","), {}, "sep=';'"),
        (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal="),
        (CSV.replace(",", "\t"), {}, r"sep='\\t'"),
        (f"Trial results,,,,\n,,,,\n{CSV}", {}, "title above its header"),
        (f"Trial results\n{CSV}", {}, "title above its header"),
        (f"{CSV} , , , , \n", {}, "even of spaces"),
        (CSV, {"header": None}, "header="),
        (f"{HEADER}\nkg,cm,,days,\n{BODY}", {}, "numbers as text.*'(kg|cm|days)'"),
    ],
)
def test_spreadsheet_files_whose_fault_is_named(text, options, cause):
    with refused(cause):
        fit(MODEL, pd.read_csv(io.StringIO(text), **options))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y %H:%M", "%d-%b-%y", "%B %d, %Y"])
@pytest.mark.parametrize("formula", ["y ~ when", "y ~ s(when)"])
def test_dates_as_text_are_refused(formula, form):
    with refused("dates as text.*to_datetime"):
        fit(formula, DATA.assign(when=(START + pd.to_timedelta(DATA.day, unit="D")).dt.strftime(form)))
