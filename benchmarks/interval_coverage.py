"""Do bands, prediction intervals and leave-one-out scores keep their promises?

Each data set has two known curves and random intercepts. The curves are drawn afresh from a cubic
spline's prior, under which a Bayesian band should cover at exactly its level; with --fixed they are
always the same two. The tables are those of docs/accuracy.md.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import spvmp

# For each family, the response's distribution at a linear predictor.
FAMILIES = {
    "gaussian": lambda eta: stats.norm(eta, 0.5),
    "logistic": lambda eta: stats.bernoulli(special.expit(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta + 1)),
}
FORMULA = "y ~ f + s(x, by=f) + (1 | g)"
GROUPS, GROUP_SD = 30, 0.5


def fixed_curves(x, f):
    return np.where(f == "a", np.sin(2 * np.pi * x), 4 * (x - 0.5) ** 2 + np.cos(5 * x) / 2)


def random_curves(rng):
    """Two paths of integrated Brownian motion, less their linear trends."""
    grid, paths = np.linspace(0, 1, 400), rng.normal(0, 0.003, (400, 2)).cumsum(axis=0).cumsum(axis=0)
    first, second = (paths - np.vander(grid, 2) @ np.polyfit(grid, paths, 1)).T
    return lambda x, f: np.where(f == "a", np.interp(x, grid, first), np.interp(x, grid, second))


def simulate(family, rng, truth, groups, effects):
    frame = pd.DataFrame(
        {"x": rng.random(len(groups)), "f": rng.choice(["a", "b"], len(groups)), "g": groups}
    )
    return frame.assign(y=FAMILIES[family](truth(frame.x, frame.f) + effects[groups]).rvs(random_state=rng))


def inside(table, values):
    return (table["lower"] <= values) & (values <= table["upper"])


def one_set(family, seed, fixed):
    rng = np.random.default_rng(seed)
    truth = fixed_curves if fixed else random_curves(rng)
    effects = rng.normal(0, GROUP_SD, GROUPS + 100)
    fit = spvmp.fit(FORMULA, simulate(family, rng, truth, np.arange(600) % GROUPS, effects), family)
    shift, options = family == "poisson", {"scale": "link", "points": 40}
    pointwise, band = (fit.curve("x", simultaneous=whole, **options) for whole in (False, True))
    gap = fit.contrast("x", {"f": ("a", "b")}, simultaneous=True, **options)
    found = {
        "pointwise band": inside(pointwise, truth(band.x, band.f) + shift).mean(),
        "simultaneous band": inside(band, truth(band.x, band.f) + shift).groupby(band.f).all().mean(),
        "simultaneous contrast": inside(gap, truth(gap.x, "a") - truth(gap.x, "b")).all(),
    }
    for name, groups in (
        ("known group", rng.integers(GROUPS, size=100)),
        ("new group", GROUPS + np.arange(100)),
    ):
        new = simulate(family, rng, truth, groups, effects)
        found[f"prediction, {name}"] = inside(fit.predict(new, interval="prediction"), new.y).mean()
    return found


def refitted_score(family, frame, place, formula):
    """A row's log density under a fit to the others."""
    fit, row = spvmp.fit(formula, frame.drop(index=place), family), frame.loc[[place]]
    if family == "gaussian":
        return gaussian_score(fit, row)
    means = fit.predict_draws(row, 20_000, seed=0)
    law = stats.poisson if family == "poisson" else stats.bernoulli
    return np.log(law.pmf(row.y.item(), means).mean())


def gaussian_score(fit, row):
    """The predictive density, as the slope of the cdf that prediction intervals trace out."""
    centre = fit.predict(row, interval="prediction").iloc[0]
    score = abs(row.y.item() - centre["mean"]) / centre["sd"]
    levels = (
        2 * stats.norm.cdf(np.clip(score * np.array([0.6, 0.8, 1.0, 1.1]), 0.01, 5) + np.arange(4) / 50) - 1
    )
    side = "upper" if row.y.item() > centre["mean"] else "lower"
    ends = [
        fit.predict(row, interval="prediction", level=level)[side].item() - row.y.item() for level in levels
    ]
    slope, at = np.polyfit(ends, stats.norm.ppf((1 + levels) / 2), 2)[1:]
    return stats.norm.logpdf(at) + np.log(abs(slope))


def leave_one_out(family, n_groups, formula="y ~ s(x, k=8) + (1 | g)"):
    rng = np.random.default_rng(1)
    groups, effects = np.arange(48) % n_groups, rng.normal(0, 0.8, n_groups)
    frame = simulate(family, rng, lambda x, _: np.sin(2 * np.pi * x), groups, effects)
    scores = spvmp.fit(formula, frame, family).loo()
    refits = np.array([refitted_score(family, frame, place, formula) for place in frame.index])
    errors = np.abs(scores["elpd"] - refits)
    return {
        "loo": scores["elpd"].sum(),
        "refits": refits.sum(),
        "standard error": refits.std() * np.sqrt(len(frame)),
        "mean error of a row": errors.mean(),
        "worst row": errors.max(),
        "rows flagged": (~scores["reliable"]).sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--fixed", action="store_true")
    parser.add_argument("--loo", action="store_true", help="check loo against refits instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", spvmp.SpvmpWarning)
    if options.loo:
        found = {(family, groups): leave_one_out(family, groups) for family in FAMILIES for groups in (8, 30)}
        print(pd.DataFrame(found).T.rename_axis(["family", "groups"]).round(2).to_string())
        return
    rates = {
        family: pd.DataFrame([one_set(family, seed, options.fixed) for seed in range(options.sets)]).mean()
        for family in FAMILIES
    }
    print(f"Coverage of 95% intervals over {options.sets} data sets, in percent")
    print((100 * pd.DataFrame(rates)).round(1))


if __name__ == "__main__":
    main()
