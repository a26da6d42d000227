"""Memory, growth with size, huge crossed factors and start-up: python benchmarks/scaling.py [PART ...]

The parts are memory, growth, largest, crossed and start. Each measurement has a process of its own,
so that its peak memory, data included, is its own too.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from workloads import BOTH, FOUR, SLOPES, WORKLOADS, additive, grouped, respond

import spvmp
from spvmp.linalg.arrowhead import planning

CROSSED = "y ~ x + (1 | a) + (1 | b)"
FIRST_FIT = """
import time, numpy, pandas, formulaic
from workloads import WORKLOADS
formula, family, make = WORKLOADS[{!r}]
data, began = make(), time.perf_counter()
import spvmp
str(spvmp.fit(formula, data, family=family).summary())
print(time.perf_counter() - began)
"""


def crossed(family, n, a_levels, b_levels, seed=4):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(a_levels, size=n), rng.integers(b_levels, size=n), rng.normal(size=n)
    eta = 0.5 * x + rng.normal(0, 0.8, a_levels)[a] + rng.normal(0, 0.5, b_levels)[b]
    return pd.DataFrame({"y": respond(rng, eta, family), "x": x, "a": a, "b": b})


def _timed(formula, family, make, repeats):
    data, times = make(), []
    for _ in range(repeats):
        began = time.perf_counter()
        converged = spvmp.fit(formula, data, family=family).converged
        times.append(time.perf_counter() - began)
    assert converged
    return min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name, formula, family, make, repeats=2):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, megabytes = pool.submit(_timed, formula, family, make, repeats).result()
    print(f"{name:44}{seconds:8.2f} s{megabytes:8.0f} MB", flush=True)
    return seconds


def _workload(name):
    return WORKLOADS[name][2]()


def memory():
    for name in "gam_gaussian", "gam_logistic", "gam_poisson", "lmm", "glmm", "gamm_poisson", "crossed":
        measure(name, *WORKLOADS[name][:2], partial(_workload, name))


def growth():
    models = {
        "four smooths, logistic": (FOUR, "logistic", lambda n: partial(additive, "logistic", n)),
        "slopes, gaussian": (SLOPES, "gaussian", lambda n: partial(grouped, "gaussian", n, n // 10, False)),
        "smooth and slopes, poisson": (
            BOTH,
            "poisson",
            lambda n: partial(grouped, "poisson", n, n // 10, True),
        ),
    }
    for name, (formula, family, make) in models.items():
        small, large = (
            measure(f"{name}, {n:,} rows", formula, family, make(n)) for n in (100_000, 1_000_000)
        )
        print(f"  ten times the size takes {large / small:.1f} times as long")


def largest():
    measure("slopes, 10,000,000 rows", SLOPES, "gaussian", partial(grouped, "gaussian", 10**7, 10**6, False))


def huge_crossed():
    for family in "gaussian", "logistic":
        make = partial(crossed, family, 1_000_000, 50_000, 20_000)
        measure(f"50,000 by 20,000 levels, {family}", CROSSED, family, make, repeats=1)
    data = crossed("gaussian", 50_000, 2500, 1000)
    exact = spvmp.fit(CROSSED, data)
    with mock.patch.object(planning, "EXACT_ROOT", 0):
        partial_fit = spvmp.fit(CROSSED, data)
    assert "partial factorisation" in str(partial_fit.summary())
    tables = {"parameters": spvmp.Fit.parameters, "effects of a": lambda fit: fit.group_effects("a")}
    tables |= {"effects of b": lambda fit: fit.group_effects("b"), "rows": spvmp.Fit.predict}
    for name, table in tables.items():
        ours, theirs = table(partial_fit), table(exact)
        shift, ratio = (ours["mean"] - theirs["mean"]).abs() / theirs["sd"], ours["sd"] / theirs["sd"]
        print(
            f"  {name}: means within {shift.max():.3f} sd, sd ratios {ratio.min():.3f} to {ratio.max():.3f}"
        )


def start():
    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "cwd": os.path.dirname(os.path.abspath(__file__)),
            "env": os.environ | {"NUMBA_CACHE_DIR": cache},
        }
        for name in "small_logistic", "gamm_poisson", "gamm_poisson":
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_FIT.format(name)], **settings)
            print(f"{name}, import and first fit: {float(seconds):.1f} s", flush=True)


if __name__ == "__main__":
    parts = {"memory": memory, "growth": growth, "largest": largest, "crossed": huge_crossed, "start": start}
    for part in sys.argv[1:] or parts:
        parts[part]()
