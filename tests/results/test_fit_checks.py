import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp.linalg.sparse import separation
from spvmp.results.diagnostics import fit_checks


def warned(*arguments, **options):
    """The warnings of a fit, which its summary must repeat."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = spvmp.fit(*arguments, **options)
    assert np.isfinite(fit.parameters()).all(axis=None)
    messages = [str(each.message) for each in caught]
    assert all(message in " ".join(str(fit.summary()).split()) for message in messages)
    assert all(each.category is spvmp.SpvmpWarning and each.filename == __file__ for each in caught)
    return " ".join(messages)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, f = rng.uniform(size=300), rng.choice(list("abcd"), 300)
    return pd.DataFrame(
        {"x": x, "z": rng.normal(size=300), "f": f, "noise": rng.normal(size=300), "n": rng.poisson(3, 300)}
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ z + f + s(x, by=f) + (1 | g)", "gaussian"),
        ("yes ~ z + f + s(x, by=f) + (1 | g)", "logistic"),
        ("count ~ z + f + s(x, by=f) + offset(log(t)) + (1 | g)", "poisson"),
        ("y ~ s(x, z)", "gaussian"),
    ],
)
def test_ordinary_fits_are_quiet(waves, formula, family):
    assert warned(formula, waves, family) == ""


def test_too_much_wiggle_asks_for_a_larger_k(frame):
    frame["y"] = np.sin(40 * frame.x) + 0.3 * frame.noise
    assert "s(x) can follow" in warned("y ~ s(z) + s(x, k=8)", frame)
    assert "s(z)" not in warned("y ~ s(z) + s(x, k=8)", frame)
    assert warned("y ~ s(x, k=40)", frame) == ""


def test_separation_names_the_variable(frame):
    message = warned("y ~ z + x", frame.assign(y=frame.x > 0.6), "logistic")
    assert "on 300 rows by x." in message
    assert "prior decides" in message


def test_separation_by_a_combination_names_the_coefficients(frame):
    assert "combination of z, x" in warned("y ~ z + x", frame.assign(y=frame.x + frame.z > 0.6), "probit")


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_of_zeros_is_named(frame, level):
    assert f"by f = '{level}'." in warned(
        "n ~ x + f", frame.assign(n=frame.n * (frame.f != level)), "poisson"
    )


def test_a_cell_of_zeros_is_named(frame):
    frame["h"] = np.where(frame.z > 0, "p", "q")
    frame["n"] *= (frame.f != "b") | (frame.h != "q")
    assert "f[T.b]:h[T.q]" in warned("n ~ f * h", frame, "poisson")


def test_rows_outside_the_sample_count(frame, monkeypatch):
    monkeypatch.setattr(separation, "_SAMPLE", 5)
    frame.loc[[100, 200], "f"] = "rare"
    frame.loc[[100, 200], "n"] = 0
    assert "on 2 rows by f = 'rare'" in warned("n ~ x + f", frame, "poisson")
    frame.loc[200, "n"] = 1
    assert warned("n ~ x + f", frame, "poisson") == ""
    frame["y"] = (frame.x > 0.6) != (frame.index == frame.x.idxmin())
    assert "Separation" not in warned("y ~ x", frame, "logistic")


def test_overdispersed_counts_suggest_the_negative_binomial(frame):
    frame["n"] = np.random.default_rng(1).negative_binomial(2, 0.3, 300)
    assert 'family="negative_binomial"' in warned("n ~ x", frame, "poisson")


def test_no_convergence_is_said(line_fit):
    model = line_fit._model
    model = replace(model, converged=False)
    fit = spvmp.Fit(fit_checks.find(model, model.training).added_to(model))
    assert not fit.converged
    assert "NOT converged" in str(fit.summary())
    assert "Warning: The fit did not converge" in str(fit.summary())
