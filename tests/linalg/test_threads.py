"""Threads change nothing but the time."""

import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import spvmp
from spvmp.linalg.kernels import tall, threads
from spvmp.linalg.kernels.compiled import Kernel


@pytest.fixture
def limit(monkeypatch):
    for name in threads._LIMITS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpool_limits(2):
        yield lambda count: monkeypatch.setenv("OMP_NUM_THREADS", str(count))


def blas_counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_environment_limits_the_threads(limit):
    limit(1)
    assert set(threads.in_threads(lambda _: threading.get_ident(), range(50))) == {threading.get_ident()}
    limit(3)
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(threads.in_threads(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


@pytest.mark.skipif(not blas_counts(), reason="threadpoolctl cannot control this BLAS")
@pytest.mark.parametrize("in_environment", ["", 4])
def test_the_callers_limit_holds(limit, in_environment):
    limit(in_environment)
    with threadpool_limits(1):
        assert threads.thread_count() == 1
        with threads.blas.serial(), threads.blas.threaded():
            assert (threads.thread_count(), blas_counts()) == (1, {1})
    with threads.blas.serial():
        assert (threads.thread_count(), blas_counts()) == (in_environment or 2, {1})
        with threads.blas.threaded():
            assert blas_counts() == {2}


def test_the_kernels_may_be_given_more_threads_than_blas(limit, monkeypatch):
    limit(1)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    with threadpool_limits(1):
        assert threads.thread_count() == 3


def test_an_error_in_another_thread_reaches_the_caller(limit):
    limit(2)
    barrier = threading.Barrier(2, timeout=30)

    def work(_):
        barrier.wait()
        return 1 / (threading.current_thread() is threading.main_thread())

    with pytest.raises(ZeroDivisionError):
        threads.in_threads(work, range(2))


LATE_FIT = """
import os, threading
os.environ["NUMBA_NUM_THREADS"] = "2"
import numpy as np, spvmp

def fit():
    threading.main_thread().join()
    x, noise = np.random.default_rng(0).normal(size=(2, 300_000))
    data = {"x": x, "y": 2 * x + noise, "g": np.arange(len(x)) % 5000}
    print(round(spvmp.fit("y ~ x + (1 | g)", data, method="mean_field").parameters().loc["x", "mean"], 1))

threading.Thread(target=fit).start()
"""


def test_a_large_fit_outlives_the_main_thread():
    done = subprocess.run([sys.executable, "-c", LATE_FIT], capture_output=True, text=True, timeout=300)
    assert done.stdout.strip() == "2.0", done.stderr


def test_an_interrupt_abandons_the_remaining_tasks(limit):
    limit(2)
    begun, interrupted = [], threading.Event()

    def work(task):
        begun.append(task)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        interrupted.wait(30)

    with pytest.raises(KeyboardInterrupt):
        threads.in_threads(work, range(1000))
    interrupted.set()
    assert threads.in_threads(abs, [-1, -2]) == [1, 2]
    assert len(begun) <= 2


def test_fits_agree_on_any_threads_and_side_by_side(limit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=70_000), "g": rng.integers(5000, size=70_000)})
    data["y"] = rng.normal(data["x"] + rng.normal(size=5000)[data["g"]])
    before = [each["num_threads"] for each in threadpool_info()]

    def fit(_):
        return spvmp.fit("y ~ x + (1 | g)", data).parameters()

    limit(1)
    alone = fit(None)
    limit(3)
    with ThreadPoolExecutor(2) as pool:
        for table in pool.map(fit, range(2)):
            pd.testing.assert_frame_equal(table, alone, check_exact=True)
    assert [each["num_threads"] for each in threadpool_info()][: len(before)] == before


@pytest.mark.parametrize("columns", [2, 9])
def test_tall_products_equal_numpy(columns):
    rng = np.random.default_rng(1)
    left, right, small = (
        rng.normal(size=(140_000, 2)),
        rng.normal(size=(140_000, columns)),
        rng.normal(size=(columns, 2)),
    )
    assert_allclose(tall.gram(left, right), left.T @ right)
    assert_allclose(tall.times(right, small), right @ small, atol=1e-12)


def test_a_kernel_that_cannot_be_cached_still_runs():
    namespace = {}
    exec("def double(x):\n    return 2 * x", namespace)  # like a read-only install, it has nowhere to cache
    assert Kernel(namespace["double"])(21) == 42


@pytest.fixture
def double(tmp_path, monkeypatch):
    """Makes a kernel afresh, as a new process would, with its cache under `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loops.py").write_text("def double(x):\n    return 2 * x\n")
    return lambda: Kernel(runpy.run_path(str(tmp_path / "loops.py"), run_name=__name__)["double"])


def compiles(kernel):
    assert kernel(21) == 42
    return bool(kernel._compiled.stats.cache_misses)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda old: old[: len(old) // 2], lambda old: old[:100] + bytes(200) + old[300:]],
    ids=["emptied", "cut short", "overwritten"],
)
def test_a_damaged_cache_is_replaced(double, tmp_path, suffix, damage):
    assert compiles(double())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles(double())
    assert not compiles(double())


def test_a_cache_that_fails_at_the_first_call_is_done_without(double, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert compiles(double())
    assert compiles(double())
