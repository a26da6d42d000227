import numpy as np
import pandas as pd
import pytest

import spvmp

pytest.importorskip("sklearn")
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
        (SpvmpClassifier("x"), np.arange(200) % 3, "OneVsRest"),
    ]:
        with pytest.raises(spvmp.SpvmpError, match=words):
            estimator.fit(X, target)
