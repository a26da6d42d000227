import dataclasses
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp.design import terms
from spvmp.families import FAMILIES, Poisson
from spvmp.io import archive, frames

HERE = Path(__file__).parent


@pytest.fixture
def saved(count_fit, tmp_path):
    count_fit.save(tmp_path / "fit.spvmp")
    return tmp_path / "fit.spvmp"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as file:
        members = {each: file.read(each) for each in file.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as file:
        for each, contents in members.items():
            file.writestr(each, contents)


def document_of(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("fit.json"))


def alter(path, route, change):
    """Change one value of the fit in a file, and leave the file otherwise sound."""
    contents = archive.read(path)[0]

    def changed(node, keys):
        if not keys:
            return change(node)
        key, node = (keys[0], dict(node)) if isinstance(node, dict) else (int(keys[0]), list(node))
        node[key] = changed(node[key], keys[1:])
        return node

    archive.write(path, changed(contents, ["fit", *route.split()]))


def refusal_and_peak(path):
    tracemalloc.start()
    try:
        with pytest.raises(spvmp.SpvmpError) as refusal:
            spvmp.load(path)
        return str(refusal.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_same(one, other, rows):
    assert str(one.summary()) == str(other.summary())
    for call in (
        lambda fit: fit.predict(rows, interval="prediction"),
        lambda fit: fit.draws(3, seed=0),
        lambda fit: fit.group_effects(),
        lambda fit: fit.curve("x", points=5, simultaneous=True),
    ):
        pd.testing.assert_frame_equal(call(one), call(other))


def test_a_loaded_or_pickled_fit_is_the_same(waves, count_fit, saved):
    rows = waves.head(3).assign(g=[0, 1, 99])
    assert_same(spvmp.load(saved), count_fit, rows)
    assert_same(pickle.loads(pickle.dumps(count_fit)), count_fit, rows)


def test_another_process_predicts_the_same(waves, count_fit, saved):
    script = "import sys, spvmp; print(spvmp.load(sys.argv[1]).curve('x', points=3)['upper'].tolist())"
    done = subprocess.run([sys.executable, "-c", script, saved], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == pytest.approx(count_fit.curve("x", points=3)["upper"].tolist())


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_the_kept_files_still_load(version):
    fit, expected = (
        spvmp.load(HERE / f"version_{version}.spvmp"),
        pd.read_csv(HERE / f"version_{version}.csv"),
    )
    found = fit.predict(expected)
    pd.testing.assert_frame_equal(found, expected[found.columns], rtol=1e-4)
    assert len(fit.loo()) == fit.n_obs


def test_rows_are_saved_only_if_asked(waves, count_fit, saved):
    assert spvmp.load(saved).data is None
    assert not any(len(waves) in header["shape"] for header in document_of(saved)["arrays"])
    with pytest.raises(spvmp.SpvmpError, match="data=True"):
        spvmp.load(saved).predict()
    count_fit.save(saved, data=True)
    pd.testing.assert_frame_equal(spvmp.load(saved).data, count_fit.data)
    pd.testing.assert_frame_equal(spvmp.load(saved).loo(), count_fit.loo())


def test_frames_keep_their_kinds_of_column():
    frame = pd.DataFrame(
        {
            "level": pd.Categorical(["b", "a"], ["b", "a"], ordered=True),
            "when": pd.to_datetime(["2020-01-01", "2021-06-01"]).tz_localize("Europe/Paris"),
            "wait": pd.to_timedelta([1, 2], "h"),
            "flag": [True, False],
            "text": ["é", "x"],
        },
        pd.MultiIndex.from_tuples([("a", 1), ("a", 1)], names=["p", None]),
    )
    pd.testing.assert_frame_equal(frames.unpack(frames.pack(frame)), frame)


def test_rows_of_periods_and_intervals_survive(line, tmp_path):
    frame = line.assign(month=pd.period_range("2020-01", periods=20, freq="M"), band=pd.cut(line.x, 3))
    fit = spvmp.fit("y ~ month + band", frame)
    fit.save(tmp_path / "fit", data=True)
    pd.testing.assert_frame_equal(spvmp.load(tmp_path / "fit").predict(), fit.predict())
    assert len(fit.curve("month", by="band", at={"month": frame.month[:2]})) == 6


def test_own_functions_must_be_passed_again(line, tmp_path):
    def halve(x):
        return x / 2

    fit = spvmp.fit("y ~ halve(x)", line)
    fit.save(tmp_path / "fit")
    with pytest.raises(spvmp.SpvmpError, match="halve"):
        spvmp.load(tmp_path / "fit")
    loaded = spvmp.load(tmp_path / "fit", functions={"halve": halve})
    pd.testing.assert_frame_equal(loaded.predict(line), fit.predict())


def test_a_failed_save_leaves_the_old_file(line_fit, saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(spvmp.SpvmpError, match="No space"):
        line_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(spvmp.SpvmpError, match="damaged"):
        spvmp.load(saved)


def test_foreign_and_missing_files_are_refused(line_fit, tmp_path):
    np.savez(tmp_path / "arrays.npz", x=[1])
    (tmp_path / "pickle").write_bytes(pickle.dumps(line_fit))
    (tmp_path / "empty").touch()
    for name in "arrays.npz", "pickle", "empty":
        with pytest.raises(spvmp.SpvmpError, match="not a saved spvmp fit"):
            spvmp.load(tmp_path / name)
    for path in tmp_path / "absent", tmp_path, None:
        with pytest.raises(spvmp.SpvmpError):
            spvmp.load(path)


def test_a_newer_file_is_refused(saved):
    rewrite(saved, "fit.json", lambda raw: json.dumps(json.loads(raw) | {"version": archive.VERSION + 1}))
    with pytest.raises(spvmp.SpvmpError, match="Upgrade"):
        spvmp.load(saved)


def test_an_array_of_objects_is_refused(saved):
    rewrite(saved, "fit.json", lambda raw: raw.replace(b'"<f8"', b'"|O"', 1))
    with pytest.raises(spvmp.SpvmpError, match="type object"):
        spvmp.load(saved)


def test_a_version_1_file_can_name_no_other_class(tmp_path):
    (path := tmp_path / "old").write_bytes((HERE / "version_1.spvmp").read_bytes())
    rewrite(path, "fit.json", lambda raw: raw.replace(b"results.FittedModel", b"pathlib.Path"))
    with pytest.raises(spvmp.SpvmpError, match="unknown kind"):
        spvmp.load(path)


def test_a_file_is_small_and_the_same_every_time(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy")).save(first)
    spvmp.load(first).save(second)
    assert first.stat().st_size < 150_000
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.parametrize(("registry", "name"), [(FAMILIES, "poisson"), (terms.base.KINDS, "spline")])
def test_a_family_or_term_that_is_not_registered_is_refused_by_name(registry, name, monkeypatch):
    monkeypatch.delitem(registry, name)
    with pytest.raises(spvmp.SpvmpError, match=f"'{name}'. Import the module"):
        spvmp.load(HERE / "version_2.spvmp")


def test_a_family_is_not_saved_under_the_name_of_its_parent(waves, tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Own(Poisson):
        pass

    fit = spvmp.fit("n ~ x", waves.assign(n=np.arange(len(waves)) % 3), Own())
    with pytest.raises(spvmp.SpvmpError, match="Give Own a name"):
        fit.save(tmp_path / "fit")


@pytest.mark.filterwarnings("ignore::spvmp.SpvmpWarning")
@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("amount ~ x", "lognormal", None),
        ("amount ~ x", "gaussian", "log"),
        ("amount ~ x", "gamma", "inverse"),
        ("event ~ x", "logistic", "cloglog"),
        ("grade ~ x", "ordinal", "probit"),
        ("grade ~ x", "categorical", None),
    ],
)
def test_a_family_keeps_its_settings_and_its_link(formula, family, link, tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(size=200), "amount": rng.gamma(9, size=200)})
    rows = rows.assign(event=rows.amount > 9, grade=pd.qcut(rows.amount, 3, list("cab")))
    fit = spvmp.fit(formula, rows[:150], family, link=link)
    fit.save(tmp_path / "fit", data=True)
    loaded = spvmp.load(tmp_path / "fit")
    assert loaded._model.family == fit._model.family
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), check_exact=True)
    np.testing.assert_array_equal(loaded.update(rows[150:]).elbo, fit.update(rows[150:]).elbo)


@pytest.fixture
def pooled(tmp_path):
    spvmp.load(HERE / "version_1" / "small_groups.spvmp").save(tmp_path / "pooled")
    return tmp_path / "pooled"


@pytest.mark.parametrize(
    ("route", "change"),
    [
        ("layout shapes 0 0", lambda _: 10**9),
        ("layout levels 0 border n_groups", lambda _: 10**9),
        ("layout levels 0 border n_root", lambda _: 10**5),
        ("layout levels 0 parents", lambda _: np.arange(5)),
        ("layout", lambda layout: layout | {"more": 1}),
        ("design predictors 0 groupings 0 effects 0 columns 1", lambda _: 10**5),
        ("design predictors 0 groupings 0 labels 0", lambda labels: np.append(labels, 1000)),
        ("design predictors 0 n_unpenalised", lambda _: 10**9),
        ("posterior components 0 slopes 0", lambda slopes: slopes[:-1]),
        ("posterior components 0 mean", lambda mean: mean.astype(np.float32)),
        ("posterior component_of_draw", lambda labels: labels + 1),
        ("posterior kind", lambda _: "other"),
        ("past products borders 0", lambda border: border[:, :, :1]),
        ("past products root", lambda root: root * np.nan),
        ("past expansion pull", lambda pull: pull[1:]),
        ("past made_at noises 0", lambda noises: noises[1:]),
        ("past pooled groups 0 codes", lambda codes: codes + 100),
        ("past pooled groups 0 codes", lambda codes: codes - 1),
        ("past pooled shared", lambda shared: np.hstack([shared, shared])),
        ("past pooled weights", lambda weights: weights[1:]),
        ("converged", lambda _: "yes"),
    ],
)
def test_parts_that_do_not_suit_each_other_are_refused_at_once(pooled, route, change):
    alter(pooled, route, change)
    message, peak = refusal_and_peak(pooled)
    assert "damaged" in message and peak < 5e6


def test_a_spline_with_too_few_pieces_is_refused(tmp_path):
    spvmp.load(HERE / "version_2.spvmp").save(path := tmp_path / "fit")
    alter(path, "design bases 0 shared smooths 0 margins 0 state pieces", lambda pieces: pieces[:, :, :3])
    assert "damaged" in refusal_and_peak(path)[0]


ENTRY = {"form": "sparse", "rows": np.zeros(1, int), "columns": np.zeros(1, int), "values": np.ones(1)}


@pytest.mark.parametrize(
    ("route", "change"),
    [
        ("design predictors 0 smooths 0 penalties 0 precision", lambda _: ENTRY | {"size": 10**5}),
        ("design predictors 0 transform", lambda _: np.zeros((10**9, 0))),
        ("posterior components", lambda old: [old[0] | {"mean": np.zeros(10**6)}] * 100),
        ("elbo", lambda _: np.broadcast_to(np.zeros(1, bool), 2 * 10**8)),
    ],
    ids=["a stated size", "an empty array", "one array used often", "an array that compresses well"],
)
def test_a_claim_of_too_much_memory_is_refused_before_any_is_taken(tmp_path, route, change):
    spvmp.load(HERE / "version_2.spvmp").save(path := tmp_path / "fit")
    alter(path, route, change)
    message, peak = refusal_and_peak(path)
    assert "max_bytes" in message and peak < 5e6


def test_the_limit_on_memory_can_be_chosen(saved):
    for path in saved, HERE / "version_1.spvmp":
        with pytest.raises(spvmp.SpvmpError, match="the limit is 100,000"):
            spvmp.load(path, max_bytes=1e5)
        assert spvmp.load(path, max_bytes=1e8).n_obs
    with pytest.raises(spvmp.SpvmpError, match="positive number"):
        spvmp.load(saved, max_bytes="1 GB")


@pytest.mark.parametrize("name", ["print", "np.load", "eval"])
def test_a_formula_in_a_file_cannot_call_other_functions(waves, saved, name):
    rewrite(saved, "fit.json", lambda raw: raw.replace(b'"log"', json.dumps(name).encode()))
    with pytest.raises(spvmp.SpvmpError):
        spvmp.load(saved).predict(waves)
