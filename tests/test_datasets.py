"""The bundled data sets, against figures printed by R."""

from pathlib import Path

import pandas as pd
import pytest

from spvmp import datasets
from spvmp.errors import SpvmpError

FOLDER = Path(__file__).parent.parent / "data"

# name: dim(data), a column, and its sum(..., na.rm = TRUE)
FROM_R = {
    "airquality": ((153, 6), "Ozone", 4887),
    "cars93": ((93, 27), "Weight", 285780),
    "cbpp": ((56, 4), "incidence", 99),
    "epil": ((236, 9), "y", 1948),
    "lung": ((228, 10), "time", 69593),
    "grouseticks": ((403, 5), "TICKS", 2567),
    "mcycle": ((133, 2), "accel", -3397.6),
    "nottem": ((240, 3), "temperature", 11769.5),
    "quakes": ((1000, 5), "stations", 33418),
    "sleepstudy": ((180, 3), "Reaction", 53731.4205),
    "soybean": ((412, 5), "weight", 2621.210619),
}


@pytest.mark.parametrize("name", datasets.names())
def test_matches_r(name):
    shape, column, total = FROM_R[name]
    frame = datasets.load(name)
    assert frame.shape == shape
    assert frame[column].sum() == pytest.approx(total)


def test_every_file_is_listed_and_credited():
    credits = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert {path.stem for path in FOLDER.glob("*.csv")} == set(datasets.names())
    assert all(f"| `{name}` |" in credits for name in datasets.names())


def test_factors_dates_and_missing_values_are_as_in_r():
    cars = datasets.load("Cars93")
    assert (cars["AirBags"] == "None").sum() == 34
    assert cars["Luggage.room"].isna().sum() == 11
    assert list(datasets.load("cbpp")["period"].cat.categories) == [1, 2, 3, 4]
    assert datasets.load("nottem")["date"].iloc[-1] == pd.Timestamp("1939-12-01")


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(SpvmpError, match="Did you mean 'sleepstudy'"):
        datasets.load("sleep_study")
