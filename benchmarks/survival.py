"""Survival models' speed, memory and coverage: python benchmarks/survival.py {mgcv,coxme,memory,coverage}

Times are processor seconds. Set OMP_NUM_THREADS=1 to hold both sides to one thread. A race needs R with that
package, and RSCRIPT can name its Rscript.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import spvmp

SMOOTHS, FRAILTIES = "Surv(t, d) ~ s(x) + s(z)", "Surv(t, d) ~ x + z + (1 | g)"
# Each race's formula, its peer's call, and how many times as fast it must be.
RACES = {
    "mgcv": (SMOOTHS, "gam(t ~ s(x, k=20) + s(z, k=20), cox.ph(), data, weights=d)", 5),
    "coxme": (FRAILTIES, "coxme(Surv(t, d) ~ x + z + (1 | g), data)", 1),
}
MOST_GB, COVERAGE, REPEATS = 1.5, (92, 98), 60
# The cumulative baseline hazard and its inverse.
BASELINES = {
    "weibull": (lambda t: t**1.5, lambda h: h ** (1 / 1.5)),
    "gompertz": (lambda t: np.expm1(2 * t) / 5, lambda h: np.log1p(5 * h) / 2),
    "humped": (lambda t: np.log1p((1.5 * t) ** 3), lambda h: np.expm1(np.minimum(h, 500)) ** (1 / 3) / 1.5),
}


def log_risk(data):
    return 0.7 * np.sin(2 * np.pi * data["x"]) + data["z"] - 0.5


def simulate(rows, groups=1, sd=0.0, baseline="weibull", follow_up=3.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(rows), "z": rng.random(rows), "g": np.arange(rows) % groups})
    data["frailty"] = rng.normal(0, sd, groups)[data["g"]]
    times = BASELINES[baseline][1](rng.exponential(size=rows) / np.exp(log_risk(data) + data["frailty"]))
    ends = follow_up * rng.random(rows)
    return data.assign(t=np.minimum(times, ends), d=(times <= ends).astype(int))


def seconds(formula, data):
    began = time.process_time()
    assert spvmp.fit(formula, data, "cox").converged
    return time.process_time() - began


def race(peer):
    formula, call, least = RACES[peer]
    data = simulate(100_000, 5000, 0.5 * (formula == FRAILTIES))
    ours = min(seconds(formula, data) for _ in range(2))
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        code = f'library({peer}); data <- read.csv("{file.name}"); cat(sum(system.time({call})[1:2]))'
        command = [os.environ.get("RSCRIPT", "Rscript"), "-e", code]
        theirs = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    print(f"{formula}: {ours:.1f} s, {peer} {theirs:.1f} s, {theirs / ours:.1f} times as fast", flush=True)
    yield theirs / ours >= least


def memory():
    spent = seconds(SMOOTHS + " + (1 | g)", simulate(1_000_000, 5000, 0.5))
    peak = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
    print(f"A million rows, two smooths and 5,000 frailties: {spent:.0f} s, {peak:.2f} GB")
    yield peak < MOST_GB


def coverage():
    """Of 95% bands at 10 rows and 3 times. Five of the rows are of new groups, if there are groups."""
    warnings.simplefilter("ignore", spvmp.SpvmpWarning)
    for family, baseline, groups, follow_up in [
        ("cox", "gompertz", 1, 3.0),
        ("cox", "humped", 30, 3.0),
        ("weibull", "weibull", 30, 3.0),
        ("weibull", "weibull", 1, 0.5),
    ]:
        formula, sd = "Surv(t, d) ~ s(x) + z" + " + (1 | g)" * (groups > 1), 0.5 * (groups > 1)
        times, inside = follow_up * np.array([0.1, 0.25, 0.5]), []
        for seed in range(REPEATS):
            data = simulate(300, groups, sd, baseline, follow_up, seed)
            new = simulate(5, 5, sd, seed=REPEATS + seed).assign(g=lambda rows: -1 - rows["g"])
            rows = pd.concat([data[:5], new])
            bands = spvmp.fit(formula, data, family).survival(rows, times)
            truth = np.exp(-np.outer(np.exp(log_risk(rows) + rows["frailty"]), BASELINES[baseline][0](times)))
            inside.append(np.mean((bands["lower"] <= truth.ravel()) & (truth.ravel() <= bands["upper"])))
        share, error = 100 * np.mean(inside), 100 * np.std(inside) / np.sqrt(REPEATS)
        print(
            f"{family}, {baseline} hazard, {formula}, {data['d'].mean():.0%} events: {share:.1f} ± "
            f"{error:.1f}%",
            flush=True,
        )
        yield COVERAGE[0] <= share <= COVERAGE[1]


if __name__ == "__main__":
    name = sys.argv[1]
    sys.exit(not all([*(race(name) if name in RACES else {"memory": memory, "coverage": coverage}[name]())]))
