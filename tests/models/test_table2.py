"""Each model in Table 2 of Wand (2017) recovers a known truth, in every family.

The data are simulated once from a seed. A right answer misses a 99.9% band once in a thousand seeds,
so those bands must cover the truth; the error must also be small, or wide bands would pass.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spvmp

GROWTH = Path(__file__).resolve().parents[3] / "shared" / "data" / "growthIndiana.csv"
LEVEL = 0.999
ROWS, GROUPS = 1200, 30
NOISE, TRIALS = 0.4, 6

RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta, NOISE),
    "logistic": lambda rng, eta: rng.binomial(TRIALS, special.expit(eta)),
    "probit": lambda rng, eta: rng.binomial(TRIALS, special.ndtr(eta)),
    "poisson": lambda rng, eta: rng.poisson(3 * np.exp(eta)),
}


def wave(x):
    return np.sin(2 * np.pi * x)


def bowl(x):
    return 6 * (x - 0.5) ** 2 - 0.5


def hill(x, z):
    return 2 * np.exp(-8 * ((x - 0.4) ** 2 + (z - 0.6) ** 2)) - 0.6


def predictors(rng):
    """Three uniform variables, a factor, `plot` nested in `site`, and `id` and `rater` crossed."""
    frame = pd.DataFrame(rng.uniform(size=(ROWS, 3)), columns=["x", "z", "w"])
    return frame.assign(
        f=rng.choice(["a", "b"], ROWS),
        id=rng.integers(GROUPS, size=ROWS),
        rater=rng.integers(12, size=ROWS),
        site=rng.integers(10, size=ROWS),
        plot=rng.integers(4, size=ROWS),
        exposure=3.0,
    )


def simulated(terms, family, population, departures=lambda rng, frame: 0):
    """A fit to data whose linear predictor is `population` plus the groups' `departures`.

    Checks what every model must do: find each row's linear predictor, within its interval.
    """
    rng = np.random.default_rng(2017)
    frame = predictors(rng)
    truth = np.asarray(population(frame) + departures(rng, frame))
    frame["y"] = RESPONSES[family](rng, truth)
    formula = {
        "gaussian": f"y ~ {terms}",
        "poisson": f"y ~ {terms} + offset(log(exposure))",
    }.get(family, f"cbind(y, {TRIALS} - y) ~ {terms}")
    fit = spvmp.fit(formula, frame, family)
    assert fit.converged
    rows = fit.predict(frame.assign(exposure=1.0), scale="link", level=LEVEL)
    assert np.mean((rows["lower"] < truth) & (truth < rows["upper"])) > 0.98
    assert np.sqrt(np.mean((rows["mean"] - truth) ** 2)) < 0.35 * truth.std()
    return fit


def effects(rng, codes, sd):
    """Each row's share of independent normal effects, one for each group."""
    return rng.normal(0, sd, codes.max() + 1)[codes]


def assert_covers(table, truth):
    assert np.all((table["lower"] < truth) & (truth < table["upper"]))


def assert_parameters(fit, truth):
    assert_covers(fit.parameters(level=LEVEL).loc[list(truth)], list(truth.values()))


def assert_curve(fit, variable, population, **options):
    """The simultaneous band covers the population's curve all along, wherever the rest are held."""
    at = {"exposure": 1.0} if fit.family == "poisson" else {}
    curve = fit.curve(
        variable, at=at | options.pop("at", {}), scale="link", simultaneous=True, level=LEVEL, **options
    )
    assert_covers(curve, population(curve))


@pytest.fixture(params=RESPONSES)
def family(request):
    return request.param


def test_linear_regression(family):
    fit = simulated("x + f", family, lambda d: -1 + 1.5 * d.x + 0.5 * (d.f == "b"))
    assert_parameters(fit, {"Intercept": -1, "x": 1.5, "f[T.b]": 0.5})
    if family == "gaussian":
        assert_parameters(fit, {"sigma": NOISE})


def test_linear_mixed(family):
    def departures(rng, d):
        own = rng.multivariate_normal([0, 0], [[0.36, -0.12], [-0.12, 0.64]], GROUPS)[d.id]
        return own[:, 0] + own[:, 1] * d.x

    fit = simulated("x + (1 + x | id)", family, lambda d: -0.7 + 1.5 * d.x, departures)
    variances = {"sd(Intercept | id)": 0.6, "sd(x | id)": 0.8, "cor(Intercept, x | id)": -0.25}
    assert_parameters(fit, {"Intercept": -0.7, "x": 1.5, **variances})


def test_nonparametric_regression(family):
    def population(d):
        return wave(d.x)

    assert_curve(simulated("s(x)", family, population), "x", population)


def test_additive(family):
    def population(d):
        return wave(d.x) + bowl(d.z) + 0.5 * d.w

    fit = simulated("s(x) + s(z) + w", family, population)
    assert_curve(fit, "x", population)
    assert_curve(fit, "z", population)
    assert_parameters(fit, {"w": 0.5})


def test_additive_mixed(family):
    def population(d):
        return wave(d.x) + bowl(d.z)

    fit = simulated("s(x) + s(z) + (1 | id)", family, population, lambda rng, d: effects(rng, d.id, 0.5))
    assert_curve(fit, "x", population)
    assert_parameters(fit, {"sd(Intercept | id)": 0.5})


def test_factor_by_curve(family):
    def population(d):
        return np.where(d.f == "a", wave(d.x), 0.3 + bowl(d.x))

    fit = simulated("f + s(x, by=f)", family, population)
    assert_curve(fit, "x", population)
    gap = fit.contrast("x", between={"f": ("b", "a")}, scale="link", simultaneous=True, level=LEVEL)
    assert_covers(gap, 0.3 + bowl(gap.x) - wave(gap.x))


def test_varying_coefficient(family):
    def population(d):
        return bowl(d.x) + 1.5 * wave(d.x) * d.z

    fit = simulated("s(x) + s(x, by=z)", family, population)
    slope = fit.contrast("x", between={"z": (1, 0)}, scale="link", simultaneous=True, level=LEVEL)
    assert_covers(slope, 1.5 * wave(slope.x))


@pytest.mark.parametrize("surface", ["s(x, z)", "te(x, z)"])
def test_multivariate_nonparametric_regression(family, surface):
    def population(d):
        return hill(d.x, d.z)

    assert_curve(simulated(surface, family, population), ("x", "z"), population, points=12)


def test_geoadditive(family):
    def population(d):
        return hill(d.x, d.z) + 0.7 * wave(d.w)

    fit = simulated("s(x, z) + s(w)", family, population)
    assert_curve(fit, "w", population)
    assert_curve(fit, ("x", "z"), population, points=12)


def own_curves(rng, d):
    return effects(rng, d.id, 0.5) + effects(rng, d.id, 0.5) * d.x + effects(rng, d.id, 0.5) * bowl(d.x)


def test_group_specific_curves(family):
    def population(d):
        return wave(d.x)

    assert_curve(simulated("s(x) + (s(x, k=8) | id)", family, population, own_curves), "x", population)


def test_a_surface_and_a_cycle_with_nested_groups(family):
    def population(d):
        return hill(d.x, d.z) + 0.7 * wave(d.w)

    def departures(rng, d):
        return effects(rng, d.site, 0.5) + effects(rng, 4 * d.site + d["plot"], 0.3)

    fit = simulated('te(x, z) + s(w, bs="cc", period=1) + (1 | site/plot)', family, population, departures)
    assert_curve(fit, "w", population)
    assert_parameters(fit, {"sd(Intercept | site)": 0.5, "sd(Intercept | site:plot)": 0.3})


def test_curves_by_level_and_by_group_with_a_crossed_factor(family):
    def population(d):
        return np.where(d.f == "a", wave(d.x), bowl(d.x))

    def departures(rng, d):
        return own_curves(rng, d) + effects(rng, d.rater, 0.5)

    fit = simulated("f + s(x, by=f) + (s(x, k=8) | id) + (1 | rater)", family, population, departures)
    assert_curve(fit, "x", population)
    assert_parameters(fit, {"sd(Intercept | rater)": 0.5})


@pytest.mark.skipif(not GROWTH.exists(), reason="the Indiana growth data may not be redistributed")
def test_the_indiana_growth_gap_peaks_at_13_and_closes_by_17():
    boys = pd.read_csv(GROWTH).query("male == 1")
    fit = spvmp.fit("height ~ C(black) + s(age, by=C(black), k=24) + (s(age, k=14) | idnum)", boys)
    gap = fit.contrast("age", between={"black": (1, 0)}, at={"age": np.arange(70, 181) / 10}).set_index("age")
    peak = gap["mean"].idxmax()
    assert peak == pytest.approx(13, abs=0.6)
    assert gap.loc[peak, "mean"] == pytest.approx(5.8, abs=0.3)
    assert gap.loc[peak, "lower"] > 0
    assert gap.loc[17, "lower"] < 0 < gap.loc[17, "upper"]
    assert abs(gap.loc[17, "mean"]) < 1
