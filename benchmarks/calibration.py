"""How often do 95% intervals hold the truth? python benchmarks/calibration.py [--count 300] [--method M]

Each data set draws its parameters from the very prior that is then used to fit it, so an exact
posterior would cover 95% of the time. It has a smooth, a correlated random intercept and slope, and
8 to 40 groups of 1 to 12 rows.
"""

import argparse
import sys
import warnings
from multiprocessing import Pool

import numpy as np
import pandas as pd
from scipy import stats

import spvmp
from spvmp.design import learn
from spvmp.families import resolve

FAMILIES = "gaussian", "logistic", "probit", "poisson"
FORMULA = "y ~ w + x + s(x, k=12) + (1 + w | id)"
FIXED = {"Intercept": 0.7, "w": 0.5, "x": 0.7}
DF, GROUP_SDS = 4, {"sd(Intercept | id)": 0.8, "sd(w | id)": 0.4}
SMOOTH_SD, SIGMA = 0.6, 1.0
CURVE = pd.DataFrame({"w": 0.0, "x": np.linspace(-0.9, 0.9, 7)})


def spline_columns(rows, *others):
    """The penalised columns of s(x), whose coefficients the prior makes independent normals."""
    design, _ = learn(["w ~ x + s(x, k=12)"], rows, weights=None, functions={})
    predictor = design.predictors[0]
    transform = predictor.transform[:, predictor.n_fixed :]
    matrices = (design.rows(each, quiet=True).rows[0].matrix for each in (rows, *others))
    return [np.einsum("ij,ijk->ik", each.values, transform[each.columns]) for each in matrices]


def simulate(family, rng):
    """The rows, the true parameters and the true curve."""
    sizes = rng.integers(1, rng.integers(4, 13), rng.integers(8, 41), endpoint=True)
    ids = np.repeat(np.arange(len(sizes)), sizes)
    rows = pd.DataFrame({"id": ids, "w": rng.normal(size=len(ids)), "x": rng.uniform(-1, 1, len(ids))})
    truth = {name: rng.normal(0, sd) for name, sd in FIXED.items()}
    inverse_scales = DF * np.square(list(GROUP_SDS.values())) * rng.chisquare(1, 2)
    covariance = stats.invwishart.rvs(DF + 1, np.diag(inverse_scales), random_state=rng)
    truth |= dict(zip(GROUP_SDS, np.sqrt(covariance.diagonal()), strict=True))
    truth["cor(Intercept, w | id)"] = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    if family == "gaussian":
        truth["sigma"] = SIGMA * abs(rng.standard_t(DF))
    splines = spline_columns(rows, CURVE)
    wiggle = rng.normal(0, SMOOTH_SD * abs(rng.standard_t(DF)), splines[0].shape[1])
    fitted, curve = (
        truth["Intercept"] + truth["w"] * each["w"] + truth["x"] * each["x"] + spline @ wiggle
        for each, spline in zip((rows, CURVE), splines, strict=True)
    )
    effects = rng.multivariate_normal([0, 0], covariance, len(sizes))[ids]
    eta = (fitted + effects[:, 0] + effects[:, 1] * rows["w"]).to_numpy()
    return rows.assign(y=resolve(family).draw(rng, eta, truth)), pd.Series(truth), curve


def trial(family, method, seed):
    """Whether each interval held the truth, and whether the fit converged."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    rows, truth, curve = simulate(family, rng)
    while rows["y"].nunique() == 1:  # refused; choosing by the data alone leaves the posterior as it is
        rows, truth, curve = simulate(family, rng)
    scales = GROUP_SDS | {"sd(s(x))": SMOOTH_SD} | ({"sigma": SIGMA} if "sigma" in truth else {})
    priors = spvmp.Priors(
        normal={name: (0, sd) for name, sd in FIXED.items()},
        half_t={name: (scale, DF) for name, scale in scales.items()},
    )
    with warnings.catch_warnings(action="ignore", category=spvmp.SpvmpWarning):
        fit = spvmp.fit(FORMULA, rows, family=family, priors=priors, method=method)
        band = fit.predict(CURVE, scale="link", groups=False)
    table = fit.parameters().loc[truth.index]
    held = truth.between(table["lower"], table["upper"])
    summary = {
        "coefficients": held[list(FIXED)].mean(),
        "curve": curve.between(band["lower"], band["upper"]).mean(),
    }
    return summary | held.drop(list(FIXED)).to_dict() | {"converged": fit.converged}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--method", default="integrated")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    with Pool(options.processes) as pool:
        trials = {
            family: pool.starmap(trial, [(family, options.method, seed) for seed in range(options.count)])
            for family in options.families
        }
    percent = pd.DataFrame({family: 100 * pd.DataFrame(found).mean() for family, found in trials.items()})
    print(percent.round(1).to_string(na_rep=""))
    coverage = percent.drop("converged")
    return bool(((coverage < 92) | (coverage > 98)).any(axis=None) or (percent.loc["converged"] < 100).any())


if __name__ == "__main__":
    sys.exit(main())
