"""Threads change nothing but the time."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import spvmp
from spvmp.linalg import tall, threads
from spvmp.linalg.compiled import Kernel


@pytest.fixture
def limit(monkeypatch):
    for name in threads._LIMITS:
        monkeypatch.delenv(name, raising=False)
    return lambda count: monkeypatch.setenv("OMP_NUM_THREADS", str(count))


def test_the_environment_limits_the_threads(limit):
    limit(1)
    assert set(threads.in_threads(lambda _: threading.get_ident(), range(50))) == {threading.get_ident()}
    limit(3)
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(threads.in_threads(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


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
