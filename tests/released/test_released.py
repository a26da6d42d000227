"""What each release promised: its calls still work, and its saved fits open with the same tables.

Each folder here is named after a release's commit. It holds fits that the release made of `rows(300, 1)`,
and in `record.json` the release's own signatures and tables. These files are never rewritten.
"""

import inspect
import io
import json
import pkgutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spvmp

RECORDS = {path.parent: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/record.json")}
# How far a mean or a standard deviation may move, in posterior standard deviations.
SAME, UPDATED = 0.03, 0.25


def recorded(part):
    return [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in sorted(RECORDS)
        for name in RECORDS[folder][part]
    ]


def rows(n, seed):
    """Made with NumPy's frozen legacy generator, so that they never change."""
    rng = np.random.RandomState(seed)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(-2, 2, n), "f": rng.choice(["lo", "hi"], n)})
    d["g"], d["h"] = rng.randint(12, size=n), rng.choice(list("abcdef"), n)
    d["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(300, size=n), "D")
    d["exposure"], d["repeats"] = rng.uniform(1, 2, n), rng.randint(1, 3, n)
    eta = np.sin(6 * d.x) + 0.3 * d.z + 0.5 * np.cos(d.g)
    d["y"], d["amount"] = eta + rng.normal(0, 0.5, n), rng.gamma(4, np.exp(eta) / 4)
    d["count"], d["wins"] = rng.poisson(np.exp(eta)), rng.binomial(6, 1 / (1 + np.exp(-eta)))
    return d.assign(event=rng.uniform(size=n) < 1 / (1 + np.exp(-eta)))


def table(fit, key):
    new = rows(5, 2).assign(g=[0, 1, 2, 3, 99])
    return {
        "parameters": fit.parameters,
        "known and new groups": lambda: fit.predict(new, scale="link"),
        "new observations": lambda: fit.predict(new, groups=False, interval="prediction"),
        "curve": lambda: fit.curve("x", points=5, scale="link"),
        "updated": lambda: fit.update(rows(60, 3)).parameters(),
    }[key]()


@pytest.mark.filterwarnings("ignore::spvmp.SpvmpWarning")
@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize(("folder", "name"), recorded("fits"))
def test_a_saved_fit_gives_the_same_tables_and_can_be_updated(folder, name, saved_again, tmp_path):
    fit = spvmp.load(folder / f"{name}.spvmp")
    if saved_again:
        fit.save(tmp_path / "again.spvmp")
        fit = spvmp.load(tmp_path / "again.spvmp")
    assert "Intercept" in str(fit.summary())
    for key, text in RECORDS[folder]["fits"][name].items():
        old, new = pd.read_json(io.StringIO(text), orient="split"), table(fit, key)
        if "parameter" in old:
            assert list(new.index) == list(old["parameter"]), key
        gaps = (new[["mean", "sd"]].to_numpy() - old[["mean", "sd"]].to_numpy()) / old[["sd"]].to_numpy()
        assert np.abs(gaps).max() <= (UPDATED if key == "updated" else SAME), key


@pytest.mark.parametrize("folder", sorted(RECORDS), ids=lambda folder: folder.name)
def test_a_fit_saved_with_its_rows_still_has_them(folder):
    kept, original = spvmp.load(folder / "by_level.spvmp").data, rows(300, 1)
    for column in "event", "f", "x", "g":
        assert list(kept[column]) == list(original[column])


@pytest.mark.parametrize(("folder", "path"), recorded("calls"))
def test_a_public_name_takes_the_arguments_that_it_took(folder, path):
    if "sklearn" in path:
        pytest.importorskip("sklearn")
    thing, old = pkgutil.resolve_name(path), RECORDS[folder]["calls"][path]
    if old is None:  # not something that users call
        return
    signature = inspect.signature(thing)
    named = [(name, required) for name, kind, required in old if not kind.startswith("VAR")]
    signature.bind(**{name: None for name, _ in named})
    signature.bind(**{name: None for name, required in named if required})
    ordered = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(signature.bind_partial(*ordered).arguments) == ordered
    kinds = {each.kind.name for each in signature.parameters.values()}
    assert {kind for _, kind, _ in old if kind.startswith("VAR")} <= kinds
