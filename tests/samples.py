"""A small frame with every kind of column, and ways to compare what is made of it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import spvmp


def sample(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    x, z, day = rng.uniform(1, 9, rows), rng.normal(size=rows), rng.integers(0, 10, rows)
    f, h = rng.choice(["a", "b", "c"], rows), rng.choice(["u", "v"], rows)
    g, t = rng.permutation(rows) % 12, rng.uniform(0.5, 2, rows)
    eta = np.sin(x) + 0.4 * z + 0.5 * (f == "b") + 0.6 * rng.normal(size=12)[g]
    responses = {
        "y": eta + 0.4 * rng.normal(size=rows),
        "count": rng.poisson(t * np.exp(eta)),
        "won": rng.binomial(1, 1 / (1 + np.exp(-eta))),
    }
    return pd.DataFrame({**responses, "x": x, "z": z, "day": day, "t": t, "f": f, "h": h, "g": g})


def fit(formula, data, family="gaussian", **options):
    """A fit whose advice about the model is beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spvmp.SpvmpWarning)
        return spvmp.fit(formula, data, family, **options)


def refused(match):
    return pytest.raises(spvmp.SpvmpError, match=match)


def warns(match):
    return pytest.warns(spvmp.SpvmpWarning, match=match)


def assert_agree(first, second, tolerance=1e-3):
    """Two tables' means and sds agree to a share of a posterior standard deviation."""
    assert len(first) == len(second)
    for column in "mean", "sd":
        gaps = np.abs(first[column].to_numpy() - second[column].to_numpy()) / first["sd"].to_numpy()
        assert gaps.max() < tolerance


def assert_same_fit(first, second, tolerance=1e-3):
    assert_agree(first.predict(scale="link"), second.predict(scale="link"), tolerance)


def dense(rows, predictor):
    """The columns that a predictor's shared coefficients multiply."""
    return np.einsum("ij,ijk->ik", rows.values, predictor.transform[rows.columns])
