"""Each shortcut of the integration against the full computation."""

import numpy as np
import pandas as pd
import pytest
import tuning
from samples import assert_agree, fit

from spvmp.families import resolve
from spvmp.inference.vmp.graph import Graph
from spvmp.linalg.kernels import blocks


def curve_and_groups(family, n_rows, n_groups):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=n_rows), rng.integers(n_groups, size=n_rows)
    eta = np.sin(6 * x) + (n_groups > 1) * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"y": resolve(family).draw(rng, eta, {"sigma": 1.0}), "x": x, "g": g})


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or function(*arguments))
    return calls


def never_hold(monkeypatch):
    tuning.use(monkeypatch, laplace={"holding_tolerance": -1.0, "negligible_depth": np.inf})


@pytest.mark.parametrize("family", ["logistic", "probit", "poisson"])
@pytest.mark.parametrize(("right", "n_rows", "n_groups"), [("s(x)", 300, 1), ("s(x) + (1 | g)", 3000, 10)])
def test_holding_the_rows_messages(family, right, n_rows, n_groups, monkeypatch):
    data, passes = curve_and_groups(family, n_rows, n_groups), counted(monkeypatch, Graph, "refresh")
    quick, n_quick = fit(f"y ~ {right}", data, family), len(passes)
    never_hold(monkeypatch)
    full = fit(f"y ~ {right}", data, family)
    assert n_quick < len(passes) - n_quick
    assert_agree(full.predict(scale="link"), quick.predict(scale="link"), 0.05)
    assert_agree(full.parameters(), quick.parameters(), 0.05)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ s(x)", "logistic"), ("y ~ s(x)", "poisson"), (["y ~ 1", "sigma ~ s(x, k=8)"], "gaussian")],
)
def test_holding_keeps_the_tails_when_the_rows_say_little(formula, family, monkeypatch):
    frames = []
    for rng in map(np.random.default_rng, range(12)):
        x = rng.normal(size=60)
        frames.append(pd.DataFrame({"y": resolve(family).draw(rng, np.sin(x) - 1, {"sigma": 1.0}), "x": x}))
    quick = [fit(formula, data, family) for data in frames]
    never_hold(monkeypatch)
    scale = "sigma" if family == "gaussian" else "link"
    for data, each in zip(frames, quick, strict=True):
        full = fit(formula, data, family).predict(scale=scale)
        assert each.converged
        assert (each.predict(scale=scale) - full).abs().div(full["sd"], axis=0).max(axis=None) < 0.1


def test_leaving_sharp_variances_at_their_mode(monkeypatch):
    data, eliminations = (
        curve_and_groups("gaussian", 8000, 1000),
        counted(monkeypatch, blocks, "invert_blocks"),
    )
    quick, n_quick = fit("y ~ s(x) + (1 | g)", data), len(eliminations)
    tuning.use(monkeypatch, profiles={"slack": 0.0})
    full = fit("y ~ s(x) + (1 | g)", data)
    assert n_quick < len(eliminations) - n_quick
    assert_agree(full.predict(), quick.predict(), 0.01)
    assert_agree(full.parameters(), quick.parameters(), 0.01)
