import numpy as np
import pandas as pd
import pytest

import spvmp

pytest.importorskip("sklearn")
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from spvmp.sklearn import SpvmpClassifier, SpvmpRegressor

pytestmark = pytest.mark.filterwarnings("ignore::spvmp.errors.SpvmpWarning")


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(0, 6, 200), "y": rng.choice(["p", "q"], 200)})
    return X, (np.sin(X.x) + (X.y == "p") + rng.normal(0, 0.2, 200)).to_numpy()


def test_the_regressor_is_the_fit(sample):
    X, y = sample
    weights = np.arange(200) % 3
    expected = spvmp.fit("target ~ s(x) + y", X.assign(target=y), weights=weights).predict(X)
    for formula in None, "s(x) + y", "anything ~ s(x) + y":
        mean, sd = SpvmpRegressor(formula).fit(X, y, weights).predict(X, return_std=True)
        assert np.column_stack([mean, sd]) == pytest.approx(expected[["mean", "sd"]].to_numpy())


def test_a_search_finds_the_curve(sample):
    search = GridSearchCV(SpvmpRegressor(), {"formula": ["x + y", "s(x) + y"]}, cv=3).fit(*sample)
    assert search.best_params_ == {"formula": "s(x) + y"}
    assert search.best_score_ > 0.9


def test_the_classifier_works_on_arrays_in_a_pipeline(sample):
    X, y = sample
    columns, labels = np.column_stack([X.x, X.y == "p"]), np.where(y > 0.5, "high", "low")
    pipeline = make_pipeline(StandardScaler(), SpvmpClassifier("s(x0) + x1"))
    assert cross_val_score(pipeline, columns, labels, cv=3, scoring="roc_auc").min() > 0.9
    assert (pipeline.fit(columns, labels).predict(columns) == labels).mean() > 0.85


def test_misuse_is_refused(sample):
    X, y = sample
    for estimator, target, words in [
        (SpvmpRegressor("log(y) ~ x"), y, "plain name"),
        (SpvmpRegressor("x", "logistic"), y > 0, "SpvmpClassifier"),
        (SpvmpClassifier("x", "probit"), np.arange(200) % 3, "categorical"),
    ]:
        with pytest.raises(spvmp.SpvmpError, match=words):
            estimator.fit(X, target)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [SpvmpRegressor, SpvmpClassifier])
def test_sklearns_own_checks(kind, monkeypatch):
    # The checks make hundreds of fits to many columns of noise, which takes minutes with a smooth of each.
    monkeypatch.setattr("spvmp.sklearn._SMOOTH_FROM", np.inf)
    check_estimator(kind())


@pytest.mark.parametrize("kind", [SpvmpRegressor, SpvmpClassifier])
def test_what_sample_weights_mean(sample, kind):
    X, y = sample
    y, uneven = (y if kind is SpvmpRegressor else y > 0.5), np.tile([0, 0.5, 1, 1.5], 50)

    def table(rows=slice(None), weights=None):
        return kind("s(x, k=8)").fit(X.iloc[rows], y[rows], weights).fit_.predict(X).to_numpy()

    for equal in 1, 0.01, np.full(200, 1 / 200):
        assert table(weights=equal) == pytest.approx(table())
    assert table(weights=uneven / uneven.sum()) == pytest.approx(table(weights=uneven), abs=1e-4)
    assert table(weights=2) == pytest.approx(table(np.repeat(np.arange(200), 2)), abs=1e-3)


def test_bad_sample_weights_are_refused(sample):
    X, y = sample
    for weights, words in [
        (0, "zero"),
        (-1, "negative"),
        ([1, 2], "shape"),
        ("x", "number"),
        (y > 0, "class"),
    ]:
        with pytest.raises(spvmp.SpvmpError, match=words):
            SpvmpClassifier("x").fit(X, y > 0, weights)


@pytest.mark.parametrize("form", ["array", "frame", "nullable"])
def test_missing_values_are_left_out_of_the_fit_and_averaged_over_in_predictions(sample, form):
    X, y = sample
    holed = X.assign(x=X.x.mask(X.index < 2), y=X.y.mask(X.index == 2))
    if form == "array":
        holed = np.column_stack([holed.x, holed.y.map({"p": 1.0, "q": 0.0})])
    elif form == "nullable":
        holed = holed.astype({"x": "Float64", "y": "category"})
    with pytest.warns(spvmp.SpvmpWarning, match="3 of 200 rows .* left out"):
        estimator = SpvmpRegressor().fit(holed, y)
    with pytest.warns(spvmp.SpvmpWarning, match="3 of 200 rows .* averaged"):
        mean, sd = estimator.predict(holed, return_std=True)
    assert mean[3:] == pytest.approx(SpvmpRegressor().fit(X[3:], y[3:]).predict(X[3:]), abs=1e-3)
    wave, step = np.sin(X.x), X.y == "p"
    assert mean[:3] == pytest.approx([*(wave.mean() + step[:2]), wave[2] + step.mean()], abs=0.1)
    assert sd[:3] == pytest.approx([wave.std(), wave.std(), step.std()], abs=0.06)
    classifier = SpvmpClassifier().fit(holed, y > 0.5)
    assert np.array_equal(classifier.predict(holed), classifier.predict_proba(holed)[:, 1] > 0.5)


def test_any_column_names_suit_the_default_formula(sample):
    X, y = sample
    expected = SpvmpRegressor().fit(X, y).predict(X)
    for names in ["a`b", "a'b"], ["`", ""], [".", "1"], ["a\\", "b\n~ c"], ["sigma", "Intercept"], [3, 1]:
        renamed = X.set_axis(names, axis=1)
        assert SpvmpRegressor().fit(renamed, y).predict(renamed) == pytest.approx(expected)


@pytest.mark.parametrize("family", ["logistic", "ordinal"])
def test_several_classes(sample, family):
    X, y = sample
    classes = 10 * np.digitize(y + X["x"], np.quantile(y + X["x"], [0.3, 0.6]))
    found = SpvmpClassifier("x", family).fit(X, classes).predict_proba(X)
    direct = spvmp.fit("y ~ x", X.assign(y=classes), family.replace("logistic", "categorical"))
    assert found.ravel() == pytest.approx(direct.predict()["mean"].to_numpy())
    assert found.sum(axis=1) == pytest.approx(1)
    without = SpvmpClassifier("x", family).fit(X, classes, classes != 10).predict_proba(X)
    assert (without > 0).all(axis=0).tolist() == [True, False, True]
