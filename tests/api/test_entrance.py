import dataclasses
import io
import sys

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp.api import progress


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"x": rng.uniform(size=40), "y": rng.normal(size=40), "n": rng.poisson(3, 40), "row": range(40)}
    return pd.DataFrame(columns, index=range(100, 140))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (None, {}, "formula must be text"),
        ([], {}, "formula must be text"),
        ("y ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ x", {"method": "meanfield"}, "Did you mean 'mean_field'"),
        ("y ~ x", {"priors": "flat"}, "priors must be"),
        ("y ~ x", {"priors": {"x": 1}}, "priors must be"),
        ("y ~ x", {"progress": "yes"}, "progress"),
        ("y ~ x", {"functions": [abs]}, "functions must be a dict"),
        ("y ~ x + (1 | row)", {}, "cannot be told apart"),
        ("I(0 * y) ~ x", {}, "constant|same|one value"),
        (["n ~ x", "sigma ~ x"], {"family": "poisson"}, "has no sigma"),
        ("cbind(n, row) ~ x", {"family": "poisson"}, "logistic"),
    ],
)
def test_bad_arguments_are_refused(frame, formula, options, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        spvmp.fit(formula, frame, **options)


def test_a_response_out_of_range_is_refused_by_row(frame):
    frame["n"] = frame.n.astype(float)
    frame.loc[[103, 120], "n"] = -1, 2.5
    with pytest.raises(spvmp.SpvmpError, match=r"row 103 has -1, row 120 has 2\.5"):
        spvmp.fit("n ~ x", frame, "poisson")


def test_counts_may_have_a_group_for_each_row(frame):
    assert spvmp.fit("n ~ x + (1 | row)", frame, "poisson").converged


def test_the_callers_functions_are_found_and_kept(frame):
    def make():
        def double(x):
            return 2 * x

        return spvmp.fit("y ~ double(x)", frame), spvmp.model("y ~ double(x)", frame).fit()

    given = spvmp.fit("y ~ double(x)", frame, functions={"double": lambda x: x + x})
    for fit in (*make(), given):
        pd.testing.assert_frame_equal(fit.predict(frame), spvmp.fit("y ~ x", frame).predict())


def test_a_model_prints_and_fits_the_same_every_time(frame):
    model = spvmp.model("n ~ s(x, k=8)", frame, "poisson")
    assert "s(x) (7 coefficients)" in str(model)
    assert all(fragment.name for fragment in model.graph.fragments)
    pd.testing.assert_frame_equal(model.fit().parameters(), model.fit().parameters(), check_exact=True)


def test_a_fit_never_changes(frame):
    fit = spvmp.fit("y ~ x", frame)
    before = fit.predict(), fit.loo(), fit.data
    frame.iloc[:, :2] = 0.0
    fit.elbo[:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.n_obs = 3
    for old, new in zip(before, (fit.predict(), fit.loo(), fit.data), strict=True):
        pd.testing.assert_frame_equal(old, new)
    assert fit.elbo.all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "option", "patience", "shown"),
    [
        (io.StringIO, True, 1e6, True),
        (Terminal, None, 0, True),
        (Terminal, None, 1e6, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
    ],
)
def test_the_bar_shows_only_when_wanted(frame, monkeypatch, stream, option, patience, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", patience)
    spvmp.fit("n ~ s(x)", frame, "poisson", progress=option)
    assert ("spvmp: step" in sys.stderr.getvalue()) == shown
