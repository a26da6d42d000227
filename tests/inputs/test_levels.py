"""Levels keep their meaning: in labels, in warnings and in a saved file."""

import datetime
import enum
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from samples import fit, refused, sample, warns

import spvmp
from spvmp.design import learn
from spvmp.families import Logistic

DATA = sample()
CODES = DATA.g % 3


def days(zone):
    return DATA.assign(d=pd.Timestamp("2022-06-01", tz=zone) + pd.to_timedelta(CODES, "D"))


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "dateutil/Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=5), "local")]
)
def test_dates_are_labelled_in_their_own_zone(zone):
    data = days(zone)
    dates = [str(each) for each in sorted(set(data.d))]

    def predictor(right, **functions):
        return learn([f"y ~ {right}"], data, functions=functions)[0].predictors[0]

    assert predictor("0 + C(d)").fixed_names == tuple(f"C(d)[{each}]" for each in dates)
    assert predictor("C(d, Treatment('2022-06-02'))").fixed_names[1].endswith(f"[T.{dates[0]}]")
    assert (
        predictor("C(d, levels=['2022-06-03', '2022-06-01', '2022-06-02'])")
        .fixed_names[1]
        .endswith(f"{dates[0]}]")
    )
    assert dates[0] in predictor("0 + interaction(d, h)").fixed_names[0]
    assert [each.level for each in predictor("C(d) + s(x, k=4, by=C(d))").smooths] == dates
    assert [str(each) for each in predictor("(1 | d)").factors[0].labels] == dates
    assert str(predictor("(1 | h:d)").factors[0].labels[0][1]) == dates[0]
    assert str(predictor("(1 | own(d))", own=lambda d: d.dt.floor("D")).factors[0].labels[0]) == dates[0]
    assert str(learn(["d ~ x"], data[CODES < 2], family=Logistic())[0].success) == dates[1]


def test_zoned_labels_in_results_and_messages(tmp_path):
    data = days("Europe/Paris")
    fit("y ~ x + (1 | h:d)", data).save(tmp_path / "fit")
    found = spvmp.load(tmp_path / "fit")
    assert {day for _, day in found.group_effects()["group"]} == set(data.d)
    assert set(found.curve("x", by="h:d")["d"]) == set(data.d)
    with refused("not fitted: 2022-06-03 00:00.*are 2022-06-01 00:00"):
        fit("y ~ C(d)", data[CODES < 2]).predict(data)
    with refused("only one level.*2022-06-01 00:00"):
        fit("y ~ C(d)", data[CODES < 1])
    with refused("two outcomes.*2022-06-01 00:00"):
        fit("d ~ x", data, "logistic")


def with_levels(common, odd, count=1):
    return DATA.assign(v=[odd] * count + [common, "other"] * 50 + [common] * (20 - count))


@pytest.mark.parametrize(
    "odd", ["high.", ".high", "High ,", "high?", "high*", "'high'", "high-", "(high)", "hi_gh", "high\u200b"]
)
def test_a_stray_mark_is_shown(odd):
    with warns("stray mark") as caught:
        learn(["y ~ v"], with_levels("high", odd))
    assert repr(odd) in str(caught[0].message)


@pytest.mark.parametrize(
    "formula", ["y ~ (1 | v)", "y ~ (1 | h:v)", "y ~ C(v):x", "y ~ (v | g)", "y ~ I(v == 'St Louis')"]
)
def test_a_stray_mark_is_found_in_every_role(formula):
    with warns("'St Louis' and 'St. Louis'"):
        learn([formula], with_levels("St Louis", "St. Louis", 15))


def test_a_stray_mark_in_the_response_or_in_a_new_group():
    data = with_levels("yes", "yes.")
    with refused("stray mark"):
        learn(["v ~ x"], data, family=Logistic())
    with warns("stray mark"):
        learn(["I(v == 'yes') ~ x"], data, family=Logistic())
    with warns("stray mark"):
        learn(["y ~ (1 | v)"], data[1:])[0].rows(data)


@pytest.mark.parametrize(
    "pair",
    [
        *[("A+", "A-"), ("A", "A*"), ("BBB", "BBB-"), ("C", "C++"), ("C", "C#"), ("HER2+", "HER2-")],
        *[("11", "1.1"), ("5", ".5"), ("1", "-1"), ("5", "<5"), ("65", "65+"), ("1_11", "11_1")],
        *[("a.bc", "ab.c"), ("?", "."), ("कम", "काम"), ("v12", "v1.2"), ("12", "1-2")],
    ],
)
def test_marks_that_mean_something_pass(pair):
    assert not learn(["y ~ C(v)"], with_levels(*pair))[0].warnings


def test_a_sign_on_a_common_level_passes():
    assert not learn(["y ~ v"], with_levels("Disney", "Disney+", 20))[0].warnings


class Site(str, enum.Enum):  # noqa: UP042
    A, B, C = "a", "b", "c"


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


THREE_VALUES = {
    "bytes": [b"a", b"\xe9", b"c\0"],
    "fixed bytes": np.array([b"a", b"b", b"c"]),
    "bytes and text": [b"a", "b", 3],
    "categories of bytes": pd.Categorical([b"c", b"a", "a"]),
    "decimals": [Decimal("0.10"), Decimal(2), Decimal(3)],
    "decimals and text": [Decimal("0.10"), "b", "c"],
    "fractions": [Fraction(1, 2), Fraction(1, 3), Fraction(2)],
    "enums": pd.array(list(Site), dtype=object),
    "uuids": [uuid.UUID(int=each) for each in range(3)],
    "times": [datetime.time(each) for each in range(3)],
    "dates": [datetime.date(2020, 1, each) for each in (1, 2, 3)],
    "durations": pd.Series([datetime.timedelta(each) for each in range(3)], dtype=object),
    "zones": [pd.Timestamp("2020-01-01", tz=each) for each in ("Asia/Tokyo", "UTC", "America/Lima")],
    "periods": pd.period_range("2020", periods=3, freq="Q"),
    "intervals": pd.interval_range(0, 3),
    "float32": np.float32([0.1, 0.2, 1 / 3]),
    "large ids": np.uint64([2**63 + 1, 2**63 + 2, 5]),
    "arrow bytes": arrow([b"a", b"b", b"c"]),
    "arrow dates": arrow([datetime.date(2020, 1, each) for each in (1, 2, 3)]),
    "arrow zones": arrow([0, 10**5, 10**6], pa.timestamp("s", "Asia/Tokyo")),
    "arrow durations": arrow([1, 2, 3], pa.duration("s")),
    "arrow decimals": arrow([Decimal("0.1"), Decimal("0.2"), Decimal("0.3")]),
    "arrow dictionary": arrow(["c", "a", "b"], pa.dictionary(pa.int8(), pa.string())),
}


@pytest.mark.parametrize("kind", THREE_VALUES)
def test_every_kind_of_column_is_saved_with_the_rows(kind, tmp_path):
    values = pd.Series(THREE_VALUES[kind])[CODES]
    data = DATA.assign(v=values.set_axis(DATA.index)).set_axis(values.astype(object).rename("row"))
    found = fit("y ~ (1 | v)", data, method="mean_field")
    found.save(tmp_path / "fit", data=True)
    loaded = spvmp.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(), found.predict())
    if kind in ("bytes", "periods", "intervals", "float32", "large ids"):
        pd.testing.assert_series_equal(loaded.data.v, found.data.v, check_index=False)
