"""Do bands, prediction intervals and leave-one-out scores keep their promises? python coverage.py [SETS]

Each data set has a known curve and random intercepts. The tables are those of docs/results.md.
"""

import sys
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


def truth(x, f):
    return np.where(f == "a", np.sin(2 * np.pi * x), 4 * (x - 0.5) ** 2 + np.cos(5 * x) / 2)


def simulate(family, rng, groups, effects):
    frame = pd.DataFrame(
        {"x": rng.random(len(groups)), "f": rng.choice(["a", "b"], len(groups)), "g": groups}
    )
    return frame.assign(y=FAMILIES[family](truth(frame.x, frame.f) + effects[groups]).rvs(random_state=rng))


def inside(table, values):
    return (table["lower"] <= values) & (values <= table["upper"])


def one_set(family, seed):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, GROUP_SD, GROUPS + 100)
    fit = spvmp.fit(FORMULA, simulate(family, rng, np.arange(600) % GROUPS, effects), family)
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
        new = simulate(family, rng, groups, effects)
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


def leave_one_out(family, formula="y ~ s(x, k=8) + (1 | g)"):
    rng = np.random.default_rng(1)
    frame = simulate(family, rng, np.arange(60) % 12, rng.normal(0, 0.8, 12))
    frame["y"] = FAMILIES[family](truth(frame.x, "a") + rng.normal(0, 0.8, 12)[frame.g]).rvs(random_state=rng)
    scores = spvmp.fit(formula, frame, family).loo()
    refits = np.array([refitted_score(family, frame, place, formula) for place in frame.index])
    errors = np.abs(scores["elpd"] - refits)
    return {
        "loo": scores["elpd"].sum(),
        "refits": refits.sum(),
        "standard error": refits.std() * np.sqrt(len(frame)),
        "mean error of a row": errors.mean(),
        "worst reliable row": errors[scores["reliable"]].max(),
        "rows flagged": (~scores["reliable"]).sum(),
    }


def main():
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    warnings.simplefilter("ignore", spvmp.SpvmpWarning)
    rates = {
        family: pd.DataFrame([one_set(family, seed) for seed in range(sets)]).mean() for family in FAMILIES
    }
    print(f"Coverage of 95% intervals over {sets} data sets, in percent")
    print((100 * pd.DataFrame(rates)).round(1))
    print("\nLeave-one-out scores of 60 rows in 12 groups, against 60 refits")
    print(pd.DataFrame({family: leave_one_out(family) for family in FAMILIES}).round(3))


if __name__ == "__main__":
    main()
