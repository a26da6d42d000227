"""How often a quantile's 95% bands cover the true quantile: python benchmarks/quantile_coverage.py

Each cell is the share of grid points, over all the simulated data sets, at which the pointwise band
holds the true curve. It should lie between 90 and 98%.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import spvmp

PROBABILITIES = 0.1, 0.5, 0.9
TARGET = 90, 98
GRID = np.linspace(0.02, 0.98, 49)
ROWS_PER_GROUP = 10

# Each is a distribution, and its scale as a function of x.
ERRORS = {
    "normal": (stats.norm(), np.ones_like),
    "skewed": (stats.gamma(2, scale=0.7), np.ones_like),
    "exponential": (stats.expon(), np.ones_like),
    "heavy-tailed": (stats.t(3), np.ones_like),
    "heteroscedastic": (stats.norm(), lambda x: 0.3 + 1.7 * x),
    "skewed, heteroscedastic": (stats.gamma(2, scale=0.7), lambda x: np.exp(0.7 * np.cos(2 * np.pi * x))),
}
# Each is a formula, the true curve, and the standard deviation between groups.
MODELS = {
    "smooth": ("y ~ s(x)", lambda x: 2 * np.sin(2 * np.pi * x) + x, 0.0),
    "line": ("y ~ x", lambda x: 2 * x, 0.0),
    "groups": ("y ~ s(x) + (1 | g)", lambda x: 2 * np.sin(2 * np.pi * x) + x, 0.7),
}


def coverage(model, errors, p, rows, rng):
    formula, curve, between = MODELS[model]
    noise, scale = ERRORS[errors]
    x, groups = rng.random(rows), np.arange(rows) // ROWS_PER_GROUP
    y = curve(x) + scale(x) * noise.rvs(rows, rng) + rng.normal(0, between, rows)[groups]
    fit = spvmp.fit(formula, {"x": x, "y": y, "g": groups}, spvmp.Quantile(p))
    band, truth = fit.predict({"x": GRID}, groups=False), curve(GRID) + scale(GRID) * noise.ppf(p)
    return 100 * np.mean((band["lower"] < truth) & (truth < band["upper"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, default="smooth")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=100)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=spvmp.SpvmpWarning)
    rng = np.random.default_rng(0)
    # A line cannot follow a quantile whose spread is curved.
    names = list(ERRORS)[: -1 if args.model == "line" else None]
    found = np.array(
        [
            [
                [coverage(args.model, name, p, args.rows, rng) for _ in range(args.repeats)]
                for p in PROBABILITIES
            ]
            for name in names
        ]
    )
    table = pd.DataFrame(found.mean(axis=2), names, [f"p = {p}" for p in PROBABILITIES])
    print(table.round(1))
    print(f"Largest standard error: {found.std(axis=2).max() / np.sqrt(args.repeats):.1f}")
    return not table.stack().between(*TARGET).all()


if __name__ == "__main__":
    sys.exit(main())
