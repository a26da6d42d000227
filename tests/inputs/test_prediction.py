"""New rows are treated exactly as the fitted ones were."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import assert_agree, fit, refused, sample, warns

import spvmp

DATA = sample()


@pytest.fixture(scope="module")
def model():
    return fit("count ~ s(x, k=8) + f + poly(z, 2) + (scale(day) | g) + offset(log(t))", DATA, "poisson")


def test_the_training_rows_in_any_form(model):
    expected = model.predict()
    assert_agree(model.predict(DATA), expected)
    assert_agree(model.predict(DATA[DATA.columns[::-1]].drop(columns="count")), expected)
    assert_agree(model.predict(DATA.iloc[[17]]), expected.iloc[[17]])
    assert_agree(model.predict(DATA.iloc[17].to_dict()), expected.iloc[[17]])
    assert model.predict(DATA[:0]).empty


@pytest.mark.parametrize(
    "right", ["poly(x, 2)", "(poly(x, 2) | g)", "(scale(x) | g)", "s(scale(x))", "I(x / max(x))"]
)
def test_transformations_are_the_training_ones(right):
    found, some = fit(f"y ~ {right}", DATA, method="mean_field"), DATA.x < 3
    assert_agree(found.predict(DATA[some]), found.predict()[some])


@pytest.mark.parametrize("right", ["f", "C(f)", "x:f", "s(x, by=f)", "(f | g)"])
def test_an_unseen_level_is_refused(right):
    declared = DATA.assign(f=pd.Categorical(DATA.f, ["a", "b", "c", "d"]))
    with refused("not fitted: 'd'"):
        fit(f"y ~ {right}", declared, method="mean_field").predict(DATA.head(2).assign(f=["a", "d"]))


def test_an_unseen_group():
    found = fit("y ~ z + (1 | g)", DATA)
    new = pd.DataFrame({"z": 0.0, "g": [100, 100, 101]})
    unseen, population = found.predict(new), found.predict(new[["z"]], groups=False)
    between = np.mean(found.draws(4000, seed=0)["sd(Intercept | g)"] ** 2)
    np.testing.assert_allclose(unseen["mean"], population["mean"], atol=1e-6)
    np.testing.assert_allclose(unseen["sd"] ** 2, population["sd"] ** 2 + between, rtol=0.05)
    draws = found.predict_draws(new, 50, seed=0)
    np.testing.assert_allclose(draws[:, 0], draws[:, 1])
    assert not np.allclose(draws[:, 0], draws[:, 2])


def test_a_group_matches_by_value_but_not_across_types(model):
    assert_agree(model.predict(DATA.astype({"g": float})), model.predict())
    with refused("'g' was fitted with number values.*given text"):
        model.predict(DATA.astype({"g": str}))
    named = fit("y ~ (1 | g)", DATA.assign(g=DATA.g.map("id {}".format)))
    with refused("'g' was fitted with text values.*given number"):
        named.predict(DATA)
    with warns("'id 3' and 'ID 3'"):
        named.predict({"g": ["ID 3"]})
    with warns("only by rounding"):
        fit("y ~ (1 | g)", DATA.assign(g=DATA.g / 10)).predict({"g": [0.1 + 0.2]})


def test_doubled_exposure_doubles_the_mean(model):
    np.testing.assert_allclose(model.predict(DATA.assign(t=2 * DATA.t))["mean"], 2 * model.predict()["mean"])


def test_outside_a_smooths_range():
    found = fit("y ~ s(x)", DATA)
    with warns(r"s\(x\) is outside the range"):
        beyond = found.predict({"x": DATA.x.max() + np.arange(5)})
    np.testing.assert_allclose(np.diff(beyond["mean"], 2), 0, atol=1e-8)
    assert beyond["sd"].is_monotonic_increasing


@pytest.mark.parametrize("column", ["x", "f", "g", "t", "day"])
def test_a_row_with_a_missing_value(model, column):
    new = DATA.head(3).set_axis(["a", "a", "b"])
    new[column] = new[column].mask(np.array([False, True, False]))
    found = model.predict(new)
    assert list(found.index) == ["a", "a", "b"]
    assert found.iloc[1].isna().all()
    assert_agree(found.iloc[[0, 2]], model.predict().iloc[[0, 2]])
    assert model.predict(new.assign(**{column: None})).isna().all(axis=None)


def test_pickled_or_saved_and_loaded_in_another_process(model, tmp_path):
    assert_agree(pickle.loads(pickle.dumps(model)).predict(DATA), model.predict())
    model.save(tmp_path / "fit")
    DATA.to_csv(tmp_path / "rows.csv")
    script = "import spvmp, pandas; print(spvmp.load('fit').predict(pandas.read_csv('rows.csv')).to_csv())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert_agree(pd.read_csv(io.StringIO(printed)), model.predict())


def test_every_kind_of_term_survives_saving(tmp_path):
    data = DATA.assign(when=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(DATA.day, unit="D"))
    formula = (
        "y ~ C(f, Sum) * I(z > 0) + cube(t) + s(when, bs='cc', period=7, k=5) + s(x, z, k=8) + te(x, t, k=4)"
        " + (s(x, k=4) | g:h)"
    )
    functions = {"cube": lambda t: t**3}
    found = fit(formula, data, method="mean_field", functions=functions)
    found.save(tmp_path / "fit")
    assert_agree(spvmp.load(tmp_path / "fit", functions=functions).predict(data), found.predict())


def test_markup_in_names_stays_text():
    data = DATA.assign(f=DATA.f.replace({"b": "<b>", "c": r"$\bad$"})).rename(columns={"x": r"$\x$ <i>"})
    found = fit(r"y ~ f + s(`$\x$ <i>`, by=f, k=5)", data)
    assert "&lt;b&gt;" in found._repr_html_()
    assert "<i>" not in found._repr_html_()
    # Read as mathematics, these names would fail to draw.
    found.plot_curve(r"$\x$ <i>").savefig(io.BytesIO(), dpi=20)
