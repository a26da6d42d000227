import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spvmp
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
    assert not any(len(waves) in array.shape for array in archive.read(saved)[1])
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


def test_an_array_of_pickles_is_refused(saved):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], object))
    rewrite(saved, "0.npy", lambda _: stream.getvalue())
    with pytest.raises(spvmp.SpvmpError, match="type object"):
        spvmp.load(saved)


def test_an_unlisted_class_is_refused(saved):
    rewrite(saved, "fit.json", lambda raw: raw.replace(b"results.FittedModel", b"pathlib.Path"))
    with pytest.raises(spvmp.SpvmpError, match="unknown kind"):
        spvmp.load(saved)


@pytest.mark.parametrize("name", ["print", "np.load", "eval"])
def test_a_formula_in_a_file_cannot_call_other_functions(waves, saved, name):
    rewrite(saved, "fit.json", lambda raw: raw.replace(b'"log"', json.dumps(name).encode()))
    with pytest.raises(spvmp.SpvmpError):
        spvmp.load(saved).predict(waves)
