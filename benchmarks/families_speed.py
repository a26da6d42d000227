"""Each family's time beside the Poisson's, on 100,000 rows: python benchmarks/families_speed.py

The model has a smooth and 10,000 groups. Times are the process's CPU seconds, the least of three fits.
"""

import sys
import time

import numpy as np

import spvmp

ROWS, GROUPS, REPEATS = 100_000, 10_000, 3
MOST_RATIO = 5
FORMULA = "y ~ s(x) + (1 | g)"


def cases():
    """Each case's name, formula, family and data."""
    rng = np.random.default_rng(0)
    x, g = rng.random(ROWS), rng.integers(GROUPS, size=ROWS)
    eta = 1 + np.sin(2 * np.pi * x) + rng.normal(0, 0.5, GROUPS)[g]
    amounts = rng.gamma(3, np.exp(eta) / 3)
    spreading = eta + np.exp(np.cos(2 * np.pi * x) / 2 - 0.5) * rng.normal(size=ROWS)
    for name, formula, family, y in [
        ("poisson", FORMULA, "poisson", rng.poisson(np.exp(eta))),
        ("negative_binomial", FORMULA, "negative_binomial", rng.poisson(amounts)),
        ("student_t", FORMULA, "student_t", eta + 0.5 * rng.standard_t(4, ROWS)),
        ("gamma", FORMULA, "gamma", amounts),
        ("sigma formula", [FORMULA, "sigma ~ s(x)"], "gaussian", spreading),
        ("Quantile(0.5)", FORMULA, spvmp.Quantile(0.5), spreading),
        ("Quantile(0.9)", FORMULA, spvmp.Quantile(0.9), spreading),
    ]:
        yield name, formula, family, {"x": x, "g": g, "y": y}


def seconds(formula, family, data):
    began = time.process_time()
    fit = spvmp.fit(formula, data, family, progress=False)
    return time.process_time() - began if fit.converged else np.inf


def main():
    times = {}
    for name, *case in cases():
        times[name] = min(seconds(*case) for _ in range(REPEATS))
        print(f"{name:20}{times[name]:6.2f} s {times[name] / times['poisson']:5.1f} x", flush=True)
    return max(times.values()) > MOST_RATIO * times["poisson"]


if __name__ == "__main__":
    sys.exit(main())
