"""Measure false alarms and joint coverage on simulated data: python benchmarks/question_calibration.py [N]

Each scenario is fitted to N data sets (400 by default). It prints how often a tail probability of a term with
no effect, or of a check of the right family, falls below 0.05, and how often a table of simultaneous 95%
comparisons holds every true value.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import spvmp


def covariates(rng, count, groups=12):
    x, g = rng.uniform(size=count), np.arange(count) % groups
    return pd.DataFrame(
        {
            "x": x,
            "idle": rng.uniform(size=count),
            "twin": x + rng.normal(0, 0.15, count),
            "f": rng.permutation(count) % 5,
            "g": g,
            "arm": g % 3,
            "u": rng.normal(0, 0.7, groups)[g],
        }
    ).astype({"f": "category", "arm": "category"})


def ask(fit, rng, terms, factor=None, truth=0.0, **options):
    tails = fit.terms()["tail_probability"]
    found = {f"{name} below 0.05": tails[name] < 0.05 for name in terms}
    checks = fit.checks(seed=rng)["tail_probability"]
    found |= {f"check of {name} below 0.05": tail < 0.05 for name, tail in checks.items()}
    if factor:
        table = fit.comparisons(factor, simultaneous=True, **options)
        found[f"all pairs of {factor} covered"] = ((table.lower < truth) & (truth < table.upper)).all()
    return found


def gaussian(rng):
    d = covariates(rng, 200)
    d["y"] = rng.normal(np.sin(2 * np.pi * d.x))
    return ask(spvmp.fit("y ~ s(x) + s(idle) + f", d), rng, ["s(idle)", "f"], "f")


def thirty_rows(rng):
    d = covariates(rng, 30).assign(y=rng.normal(size=30))
    return ask(spvmp.fit("y ~ s(idle) + f", d), rng, ["s(idle)", "f"], "f")


def concurvity(rng):
    d = covariates(rng, 200)
    d["y"] = rng.normal(np.sin(2 * np.pi * d.x))
    return ask(spvmp.fit("y ~ s(x) + s(twin)", d), rng, ["s(twin)"])


def twelve_clusters(rng):
    d = covariates(rng, 120)
    d["y"] = rng.normal(d.u)
    return ask(spvmp.fit("y ~ arm + s(idle) + (1 | g)", d), rng, ["s(idle)", "arm"], "arm")


def poisson(rng):
    d = covariates(rng, 200)
    d["y"] = rng.poisson(np.exp(d.u + d.x - 0.5))
    fit = spvmp.fit("y ~ x + s(idle) + f + (1 | g)", d, "poisson")
    return ask(fit, rng, ["s(idle)", "f"], "f", 1.0, measure="ratio")


def logistic(rng):
    """The factor has real effects here, and their averages over the rows are the truth."""
    d, effects = covariates(rng, 300), np.linspace(-0.8, 0.8, 5)
    d["y"] = rng.binomial(1, expit(2 * d.x - 1 + effects[d.f.cat.codes]))
    means, (versus, level) = (
        expit(2 * d.x.to_numpy() - 1 + effects[:, None]).mean(axis=1),
        np.triu_indices(5, 1),
    )
    fit = spvmp.fit("y ~ x + s(idle) + f", d, "logistic")
    return ask(fit, rng, ["s(idle)"], "f", means[level] - means[versus])


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    warnings.simplefilter("ignore", spvmp.SpvmpWarning)
    for scenario in gaussian, thirty_rows, concurvity, twelve_clusters, poisson, logistic:
        rates = pd.DataFrame([scenario(np.random.default_rng(seed)) for seed in range(count)]).mean()
        for name, rate in rates.items():
            print(f"{scenario.__name__:18}{name:34}{rate:7.1%}", flush=True)


if __name__ == "__main__":
    main()
