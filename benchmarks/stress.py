"""Counts how seeded random fits end: python benchmarks/stress.py [--count N] [--priors diffuse]

Each seed picks a family, terms, a size from 10 rows up, a signal strength, units, weights and a
method. A fit fails if it raises anything but a refusal, takes over two minutes, returns a NaN, or stops
short of convergence without a warning.
"""

import argparse
import sys
import time
import traceback
import warnings
from collections import Counter
from functools import partial
from multiprocessing import Pool

import numpy as np
import pandas as pd
from scipy import special

import spvmp

LONGEST_SECONDS = 120
FAMILIES = ["gaussian", "logistic", "probit", "poisson"] * 3
FAMILIES += ["negative_binomial", "student_t", "gamma", "quantile", "spread"]
SHARED_TERMS = [
    "x",
    "f",
    "x * f",
    "poly(z, 3)",
    "s(x)",
    "s(z, k=8)",
    "f + s(x, by=f, k=8)",
    "s(z, by=w, k=8)",
]
SHARED_TERMS += ["s(t, bs='cc', period=24, k=8)", "s(x, z)", "te(x, z)"]
GROUP_TERMS = ["(1 | a)", "(1 + w | a)", "(w || a)", "(1 | a/b)", "(1 | a) + (1 | c)", "(0 + f | a)"]
GROUP_TERMS += ["(1 + w | a) + (1 | c)", "(s(x, k=6) | a)"]


def respond(rng, family, eta, rows):
    bounded = np.exp(np.clip(eta, -20, 15))
    draws = {
        "logistic": lambda: rng.binomial(1, special.expit(eta)),
        "probit": lambda: rng.binomial(1, special.ndtr(eta)),
        "poisson": lambda: rng.poisson(bounded),
        "negative_binomial": lambda: rng.poisson(bounded * rng.gamma(2, 0.5, len(eta))),
        "gamma": lambda: bounded * rng.gamma(3, 1 / 3, len(eta)),
        "student_t": lambda: eta + rng.standard_t(3, len(eta)),
        "spread": lambda: rng.normal(eta, np.exp(rows["w"] / 2)),
    }
    if family in draws:
        return draws[family]()
    return 10.0 ** rng.integers(-6, 7) * rng.normal(eta)


def case(seed, priors=None):
    """The arguments of one fit."""
    rng = np.random.default_rng(seed)
    n, family = int(10 * 300 ** rng.uniform()), str(rng.choice(FAMILIES))
    n_groups = int(np.clip(n / 2 ** rng.uniform(1, 6), 2, None))
    x, z = rng.uniform(size=n), rng.lognormal(0, rng.uniform(0.2, 1), n)
    rows = pd.DataFrame({"x": x, "z": z, "w": rng.normal(size=n), "t": rng.uniform(0, 24, n)})
    for name, levels in {"f": 3, "a": n_groups, "b": 3, "c": rng.integers(2, 15)}.items():
        rows[name] = rng.permutation(np.arange(n) % levels)
    signal, spread = rng.choice([0, 0.3, 1, 4]), rng.choice([0, 0.3, 1, 2.5])
    eta = rng.normal() + signal * (np.sin(rng.uniform(1, 9) * x) + np.tanh(z - 1) + (rows["f"] - 1) / 2)
    effects = spread * rng.normal(size=(n_groups, 2))[rows["a"]]
    terms = list(rng.choice(SHARED_TERMS, rng.integers(4), replace=False))
    if rng.uniform() < 0.6:
        terms.append(rng.choice(GROUP_TERMS))
        eta += effects[:, 0] + rng.choice([0, 0.5]) * effects[:, 1] * rows["w"]
    rows["y"] = respond(rng, family, eta.to_numpy(), rows)
    rows["f"] = rows["f"].map("level {}".format)
    rows["x"] = x * 10.0 ** rng.integers(-4, 5) + rng.choice([0, 1000])
    formula = f"y ~ {' + '.join(terms) or 1}"
    special_families = {"quantile": lambda: spvmp.Quantile(0.8), "spread": lambda: "gaussian"}
    return {
        "formula": [formula, "sigma ~ s(w, k=8)"] if family == "spread" else formula,
        "data": rows,
        "weights": rng.integers(1, 4, n) if rng.uniform() < 0.1 else None,
        "priors": priors,
        "method": str(rng.choice(["integrated", "mean_field", "classic"], p=[0.8, 0.1, 0.1])),
        "family": special_families.get(family, lambda: family)(),
    }


def ending(arguments):
    """One word for how the fit ends, and the details."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            model = spvmp.model(**arguments)
        except spvmp.SpvmpError as refusal:
            return "refused", str(refusal)
        fit = model.fit()
        str(fit.summary())
        tables = fit.parameters(), fit.predict(scale="link"), fit.predict()
    messages = " ".join(str(each.message) for each in heard)
    if any(table.isna().any(axis=None) for table in tables):
        return "FAILED", "NaN"
    if any(not issubclass(each.category, spvmp.SpvmpWarning) for each in heard):
        return "FAILED", f"a foreign warning: {messages}"
    if not fit.converged:
        return ("unconverged" if "converge" in messages else "FAILED"), messages
    return ("unreliable" if "unreliable" in messages else "converged"), messages


def run(seed, priors=None):
    began, arguments = time.process_time(), {}
    try:
        word, details = ending(arguments := case(seed, priors))
    except Exception:
        word, details = "FAILED", traceback.format_exc(limit=-2)
    seconds = time.process_time() - began
    described = [each for each in arguments.values() if isinstance(each, str | list | spvmp.Quantile)]
    word = "FAILED" if seconds > LONGEST_SECONDS else word
    return word, seconds, f"seed {seed}, {len(arguments.get('data', ()))} rows, {described}: {details}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--priors", choices=["diffuse"])
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    endings, times = Counter(), []
    with Pool(options.processes) as pool:
        for word, seconds, details in pool.imap(
            partial(run, priors=options.priors), range(options.first, options.first + options.count)
        ):
            endings[word] += 1
            times.append(seconds)
            if word not in ("converged", "refused") or seconds > 5:
                print(f"{word} in {seconds:.1f} s: {details}", flush=True)
    print(dict(endings), f"median {np.median(times):.2f} s, longest {max(times):.1f} s")
    return bool(endings["FAILED"])


if __name__ == "__main__":
    sys.exit(main())
