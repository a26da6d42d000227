"""Fits on a real cluster of worker processes, against the same fits in memory."""

import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp import SpvmpError

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

from spvmp.cluster import partitions, serialization  # noqa: E402
from spvmp.cluster import rows as cluster_rows  # noqa: E402

TERMS = "z + f + s(x, k=8)"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture
def no_scheduler():
    def refuse(*_, **__):
        raise AssertionError("work was started")

    with dask.config.set(scheduler=refuse):
        yield


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous", num_workers=3):
        yield


def split(rows, cuts=(0, 0, 700, 701, 1500, 1500)):
    """Uneven partitions, some of them empty."""
    ends = zip(cuts, [*cuts[1:], len(rows)], strict=True)
    return dd.from_map(lambda span: rows.iloc[slice(*span)], list(ends), meta=rows[:0])


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (f"y ~ {TERMS} + (1 + z | g) + (1 | h)", "gaussian"),
        (f"success ~ {TERMS} + (1 | g)", "probit"),
        (f"events ~ {TERMS} + offset(log(w)) + (1 | g)", "poisson"),
        (f"scarce ~ {TERMS} + (1 | few)", "logistic"),  # quadrature, on groups that span partitions
    ],
)
@pytest.mark.filterwarnings("ignore:events is overdispersed")
def test_the_main_families_match_the_fit_in_memory(client, rows, gap, formula, family):
    fit, wanted = spvmp.fit(formula, split(rows), family), spvmp.fit(formula, rows, family)
    assert gap(fit, wanted) < 0.01
    assert fit.elbo[-1] == pytest.approx(wanted.elbo[-1], abs=1e-3)
    assert (fit.n_obs, fit.data) == (len(rows), None)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("clumps ~ poly(z, 2) + (1 | g)", "negative_binomial"),
        ("size ~ scale(z) + (1 | h/f)", "gamma"),
        ("y ~ z + (1 | g)", "student_t"),
        (["y ~ z + (1 | g)", "sigma ~ z"], "gaussian"),
        ("cbind(events, clumps) ~ s(x, z, k=10)", "logistic"),
    ],
)
@pytest.mark.filterwarnings("ignore::spvmp.SpvmpWarning")
def test_other_models(in_process, rows, gap, formula, family):
    options = {"weights": "w", "method": "mean_field"}
    fit = spvmp.fit(formula, split(rows), family, **options)
    assert gap(fit, spvmp.fit(formula, rows, family, **options)) < 0.01


def test_rows_that_are_read_afresh_for_each_pass(in_process, rows, gap, monkeypatch, tmp_path):
    for name, value in {"_MOST_KEPT": 0, "_PIECE_ROWS": 500, "_CACHED_GROUPS": 0}.items():
        monkeypatch.setattr(cluster_rows, name, value)
    holed = rows.sort_values(["f", "g"], ignore_index=True)
    holed.loc[:899, "z"] = holed.z.mask((holed.index >= 300) & (holed.index < 900))
    dd.from_pandas(holed, 8).to_parquet(tmp_path)
    formula = f"events ~ {TERMS} + (1 | g)"
    fit = spvmp.fit(formula, dd.read_parquet(tmp_path), "poisson")
    assert gap(fit, spvmp.fit(formula, holed, "poisson")) < 1e-4
    assert "1,800 used, 600 dropped" in str(fit.summary())


def test_the_split_does_not_matter(client, rows, gap):
    formula, frame = f"y ~ {TERMS} + (1 | g)", dd.from_pandas(rows, 11)
    wanted = spvmp.fit(formula, rows)
    for other in frame.persist(), frame.shuffle("g", npartitions=3, shuffle_method="tasks"):
        assert gap(spvmp.fit(formula, other), wanted) < 1e-4


@pytest.mark.parametrize(
    "rearranged",
    [
        lambda frame: frame.shuffle("g", npartitions=1, shuffle_method="p2p"),
        lambda frame: frame.shuffle("g", shuffle_method="p2p").repartition(npartitions=1),
        lambda frame: frame.merge(frame[["g"]].drop_duplicates(), on="g", npartitions=1, broadcast=False),
    ],
    ids=["shuffled", "repartitioned", "merged"],
)
def test_a_shuffle_into_one_partition(client, rows, gap, rearranged):
    frame = rearranged(dd.from_pandas(rows[["y", "z", "g"]], 3))
    assert gap(spvmp.fit("y ~ z", frame), spvmp.fit("y ~ z", rows)) < 1e-4


def test_what_reaches_the_client_does_not_grow_with_the_rows(client, rows, monkeypatch):
    compute, sizes = partitions._compute, []

    def recorded(tasks):
        totals = compute(tasks)
        sizes[-1] += len(serialization.pack(totals))
        return totals

    monkeypatch.setattr(partitions, "_compute", recorded)
    for copies in 1, 5:
        sizes.append(0)
        spvmp.fit("y ~ z + f + (1 | g)", dd.from_pandas(pd.concat([rows] * copies, ignore_index=True), 4))
    assert sizes[1] < 1.02 * sizes[0] < rows[["y", "z"]].to_numpy().nbytes


def test_a_message_holds_only_the_groups_that_are_present():
    border = np.zeros((10_000, 1, 40))
    border[::100] = 1.5
    payload = serialization.pack({"border": border})
    assert len(payload) < border.nbytes / 80
    np.testing.assert_array_equal(serialization.unpack(payload)["border"], border)


def test_predictions_are_a_dask_frame(client, rows):
    fit = spvmp.fit(f"y ~ {TERMS} + (1 | g)", rows)
    new = rows.assign(g=rows.g + 1, z=rows.z.mask(rows.index == 700))
    for options in {}, {"groups": False, "interval": "prediction", "level": 0.5}:
        found = fit.predict(split(new), **options)
        assert isinstance(found, dd.DataFrame)
        pd.testing.assert_frame_equal(found.compute(), fit.predict(new, **options), rtol=1e-4)


def test_a_fit_on_dask_can_be_saved_updated_and_scored(in_process, rows, gap, tmp_path):
    spvmp.fit("y ~ z + (1 | g)", split(rows[:2000])).save(tmp_path / "fit.spvmp")
    fit, wanted = spvmp.load(tmp_path / "fit.spvmp").update(rows[2000:]), spvmp.fit("y ~ z + (1 | g)", rows)
    assert gap(fit, wanted) < 0.02
    assert fit.loo(rows)["elpd"].sum() == pytest.approx(wanted.loo()["elpd"].sum(), abs=0.1)


def test_a_finished_fit_is_checked(in_process, rows):
    with pytest.warns(spvmp.SpvmpWarning, match="Separation"):
        spvmp.fit("events ~ f", split(rows.assign(events=rows.events * (rows.f != "c"))), "poisson")


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        ("y ~ zz", {}, "no column 'zz'"),
        ("y ~ z", {"family": spvmp.Quantile(0.9)}, "cannot be fitted on Dask"),
        ("y ~ z", {"weights": np.ones(2400)}, "must name a column"),
        ("y ~ z", {"weights": "absent"}, "no column 'absent'"),
        ("y ~ z", {"method": "quick"}, "method"),
        ("y ~ held(z)", {"functions": {"held": lambda z, lock=threading.Lock(): z}}, "cannot be sent"),  # noqa: B008
    ],
)
def test_refusals_come_before_any_work(no_scheduler, rows, formula, options, complaint):
    with pytest.raises(SpvmpError, match=complaint):
        spvmp.fit(formula, split(rows), **options)


def test_other_methods_refuse_before_any_work(no_scheduler, rows):
    fit = spvmp.fit("y ~ z", rows)
    for call in fit.update, fit.loo, fit.residuals:
        with pytest.raises(SpvmpError, match="compute"):
            call(split(rows))
    with pytest.raises(SpvmpError, match="no column 'z'"):
        fit.predict(split(rows)[["x"]])


def test_faults_in_the_rows_are_refused(client, rows):
    with pytest.raises(SpvmpError, match="whole number"):
        spvmp.fit("y ~ z", split(rows), "poisson")
    with pytest.raises(SpvmpError, match="no rows"):
        spvmp.fit("y ~ z", split(rows.assign(z=np.nan)))


def test_rows_that_change_between_passes_are_refused(in_process, rows, monkeypatch):
    monkeypatch.setattr(cluster_rows, "_MOST_KEPT", 0)
    frame = split(rows).map_partitions(lambda part: part.assign(y=np.random.default_rng().normal(part.y)))
    with pytest.raises(SpvmpError, match="different rows"):
        spvmp.fit("y ~ z", frame)


@pytest.mark.parametrize("most_kept", [0, 10**9], ids=["rows read afresh", "rows held by the workers"])
def test_the_answer_survives_the_death_of_a_worker(client, rows, gap, monkeypatch, most_kept):
    client.wait_for_workers(2)
    address, process = client.run(os.getpid).popitem()
    compute, passes = partitions._compute, []

    def with_a_death(tasks):
        passes.append(client.compute(tasks, optimize_graph=False))
        if len(passes) == 8:  # a pass of the likelihood, which is now under way
            os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))
        return compute(tasks)

    monkeypatch.setattr(partitions, "_compute", with_a_death)
    monkeypatch.setattr(cluster_rows, "_MOST_KEPT", most_kept)
    fit = spvmp.fit("events ~ z + (1 | g)", split(rows), "poisson")
    assert len(passes) > 8
    assert address not in client.nthreads()
    assert gap(fit, spvmp.fit("events ~ z + (1 | g)", rows, "poisson")) < 1e-4
