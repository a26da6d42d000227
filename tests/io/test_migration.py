"""Version 1 files against the tables that the first release itself gave for them."""

import json

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp.linalg.arrowhead.borders import SparseBorder
from spvmp.linalg.arrowhead.planning import SHARED
from tests.io.older_fits import FITS, FOLDER, halve, rows, tables

pytestmark = pytest.mark.filterwarnings("ignore::spvmp.SpvmpWarning")
RELEASED = json.loads((FOLDER / "tables.json").read_text())


def load(name):
    return spvmp.load(FOLDER / f"{name}.spvmp", functions={"halve": halve})


@pytest.mark.parametrize("name", FITS)
def test_the_tables_are_the_releases_once_migrated_and_saved_again(name, tmp_path):
    load(name).save(tmp_path / "again")
    found = tables(spvmp.load(tmp_path / "again", functions={"halve": halve}), name)
    for key, old in RELEASED[name].items():
        gaps = (np.array(found[key]) - old) / np.array(old)[:, 1:]
        # An update now keeps the covariance between predictors, which the release left out.
        assert np.abs(gaps).max() < (0.25 if key == "updated" else 1e-6), key


def test_the_files_have_the_layouts_that_they_are_kept_for():
    nested, crossed, sparse = (load(name)._model for name in ("nested", "crossed", "sparse"))
    assert list(map(len, nested.layout.chains)) == [2, 1]
    assert len(crossed.layout.chains) == 3 and crossed.layout.kept
    assert isinstance(sparse.layout.levels[0].border, SparseBorder)
    assert (SHARED, 0) in sparse.data_summary.links.pairs


@pytest.mark.parametrize("name", ["nested", "crossed"])
def test_draws_from_joined_predictors_have_the_right_spread(name):
    fit, new = load(name), rows(1).head(4)
    draws = np.asarray(fit.predict_draws(new, 4000, scale="link", seed=0))
    np.testing.assert_allclose(draws.std(axis=0), fit.predict(new, scale="link")["sd"], rtol=0.06)


def test_small_binary_groups_are_updated_as_if_their_rows_were_kept():
    formula, options, _ = FITS["small_groups"]
    whole = spvmp.fit(formula, pd.concat([rows(1), rows(2), rows(3)]), **options).parameters()
    updated = load("small_groups").update(rows(2)).update(rows(3)).parameters()
    assert ((updated - whole)[["mean", "sd"]].abs().max(axis=1) < 0.1 * whole["sd"]).all()


def test_separation_and_weights_are_remembered():
    with pytest.warns(spvmp.SpvmpWarning, match="rows that were separated"):
        load("separated").update(rows(2))
    assert load("separated")._model.data_summary.weighted
    assert not (load("nested")._model.data_summary.weighted or load("nested")._model.separated)


def test_saved_rows_keep_their_dates():
    assert list(load("nested").data["when"]) == list(rows(1)["when"])
