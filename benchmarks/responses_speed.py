"""Time the families beside glmmTMB, clmm and gam: python benchmarks/responses_speed.py [NAME ...]

Both sides get one thread and are timed in processor seconds. spvmp's time runs from the frame to the printed
summary, and is the best of three fits. R's is one fit. `x4` is spvmp's time on four times the rows and
groups, over its time here. It needs Rscript with glmmTMB, ordinal and mgcv.
"""

import os

os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import spvmp

PATIENCE = 60  # processor seconds, after which R is stopped and the ratio is a lower bound
GROUPS, SMOOTHS = "y ~ x + (1 | g)", "y ~ s(u) + s(v)"
RESPONSES = {
    "zero_inflated_poisson": lambda rng, eta: rng.poisson(np.exp(eta)) * (rng.random(len(eta)) > 0.3),
    "zero_inflated_negative_binomial": lambda rng, eta: (
        rng.poisson(rng.gamma(2, np.exp(eta) / 2)) * (rng.random(len(eta)) > 0.3)
    ),
    "beta": lambda rng, eta: rng.beta(8 * expit(eta), 8 * expit(-eta)).clip(1e-9, 1 - 1e-9),
    "ordinal": lambda rng, eta: 1 + np.searchsorted([-1, 0, 1, 2], eta + rng.logistic(size=len(eta))),
    "tweedie": lambda rng, eta: rng.gamma(
        rng.poisson(np.exp(0.6 * eta) / 0.9) * 1.5, 0.6 * np.exp(0.4 * eta)
    ),
}
TMB, GAM = (
    "glmmTMB::glmmTMB({}, d, family = glmmTMB::{})",
    'mgcv::gam({}, data = d, method = "REML", family = {})',
)
# Each case's family, formula, peer's call, and how many times as fast spvmp should be.
CASES = {
    "zip_groups": (
        "zero_inflated_poisson",
        GROUPS,
        f"glmmTMB::glmmTMB({GROUPS}, d, poisson, ziformula = ~1)",
        10,
    ),
    "zinb_groups": (
        "zero_inflated_negative_binomial",
        GROUPS,
        TMB.format(GROUPS, "nbinom2, ziformula = ~1"),
        10,
    ),
    "beta_groups": ("beta", GROUPS, TMB.format(GROUPS, "beta_family"), 10),
    "ordinal_groups": ("ordinal", GROUPS, "ordinal::clmm(ordered(y) ~ x + (1 | g), data = d)", 10),
    "ordinal_smooths": ("ordinal", SMOOTHS, GAM.format(SMOOTHS, "ocat(R = 5)"), 3),
    "beta_smooths": ("beta", SMOOTHS, GAM.format(SMOOTHS, "betar"), 3),
    "tweedie_smooths": ("tweedie", SMOOTHS, GAM.format(SMOOTHS, "tw"), 3),
}


def simulate(family, formula, times=1):
    rng, rows = np.random.default_rng(0), times * (30_000 if formula == GROUPS else 10_000)
    x, (u, v), g = rng.normal(size=rows), rng.random((2, rows)), np.arange(rows) // 10
    eta = (
        0.5 + 0.4 * x + rng.normal(0, 0.7, rows // 10)[g]
        if formula == GROUPS
        else np.sin(6 * u) + 4 * (v - 0.5) ** 2
    )
    return pd.DataFrame({"y": RESPONSES[family](rng, eta), "x": x, "u": u, "v": v, "g": g})


def ours(family, formula, data):
    began = time.process_time()
    fit = spvmp.fit(formula, data, family, progress=False)
    repr(fit)
    return time.process_time() - began if fit.converged else np.inf


def impatient():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (PATIENCE + 3, PATIENCE + 10))  # loading takes a few seconds


def theirs(call, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        script = (
            f'library(mgcv); loadNamespace("{call.partition("::")[0]}"); d <- read.csv("{path}"); '
            f'd$g <- factor(d$g); cat("\\n", sum(system.time({call})[1:2]))'
        )
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, preexec_fn=impatient)
    if done.returncode == -signal.SIGXCPU:
        return PATIENCE
    done.check_returncode()
    return float(done.stdout.split()[-1])


def main():
    short = False
    print(f"{'':18}{'spvmp':>8}{'R':>8}{'ratio':>8}{'target':>8}{'x4':>6}")
    for name in sys.argv[1:] or CASES:
        family, formula, call, target = CASES[name]
        data = simulate(family, formula)
        own, peer = min(ours(family, formula, data) for _ in range(3)), theirs(call, data)
        growth = min(ours(family, formula, simulate(family, formula, 4)) for _ in range(2)) / own
        print(
            f"{name:18}{own:8.2f}{peer:8.2f}{peer / own:8.1f}{target:8}{growth:6.1f}"
            + "  R was stopped" * (peer == PATIENCE),
            flush=True,
        )
        short |= peer < target * own
    return short


if __name__ == "__main__":
    sys.exit(main())
