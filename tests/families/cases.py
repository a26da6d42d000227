"""For each family: its distribution from SciPy or a closed form, and the true values of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import spvmp

TRIALS = 12


@dataclass(frozen=True)
class Case:
    """`law(eta, **truth)` has SciPy's `rvs` and `logpdf` or `logpmf`. `options` go to `spvmp.fit`.

    `refuses` names the promises that the family declines: "distribution", "score", "rows in parts",
    "toolkit", "new time".
    """

    law: Callable
    truth: dict = field(default_factory=dict)
    centre: float = 0.5
    response: str = "y"
    family: object = None
    options: dict = field(default_factory=dict)
    refuses: tuple = ()


@dataclass
class Law:
    logpdf: Callable
    draw: Callable

    def rvs(self, random_state):
        return self.draw(random_state)


def log_density(law, y):
    return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)


def poisson(eta):
    return stats.poisson(np.exp(eta))


def negative_binomial(eta, shape):
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


def gamma(eta, shape):
    return stats.gamma(shape, scale=np.exp(eta) / shape)


def weibull(eta, shape):
    return stats.weibull_min(shape, scale=np.exp(eta))


def lognormal(eta, sigma):
    return stats.lognorm(sigma, scale=np.exp(eta))


def beta(eta, phi):
    return stats.beta(phi * expit(eta), phi * expit(-eta))


def inflated(base):
    def law(eta, zi, **rest):
        counts = base(eta, **rest)
        return Law(
            lambda y: np.log(zi * (y == 0) + (1 - zi) * counts.pmf(y)),
            lambda rng: counts.rvs(random_state=rng) * (rng.random(len(eta)) > zi),
        )

    return law


def hurdle(base):
    def law(eta, hu, **rest):
        above = base(eta, **rest)
        return Law(
            lambda y: np.where(y == 0, np.log(hu), np.log((1 - hu) / above.sf(0)) + log_density(above, y)),
            lambda rng: above.isf(above.sf(0) * rng.random(len(eta))) * (rng.random(len(eta)) > hu),
        )

    return law


def tweedie(eta, phi, power):
    rate, shape = np.exp((2 - power) * eta) / (phi * (2 - power)), (2 - power) / (power - 1)
    scale, counts = phi * (power - 1) * np.exp((power - 1) * eta), np.arange(1, 400)[:, None]

    def logpdf(y):
        terms = stats.poisson.pmf(counts, rate) * stats.gamma.pdf(y + (y == 0), counts * shape, scale=scale)
        return np.where(y == 0, -rate, np.log(terms.sum(axis=0)))

    return Law(logpdf, lambda rng: rng.gamma(rng.poisson(rate) * shape, scale))


def ordered_beta(eta, phi, threshold_0, threshold_1):
    zero, one, between = expit(threshold_0 - eta), expit(eta - threshold_1), beta(eta, phi)

    def draw(rng):
        u = rng.random(len(eta))
        return np.select([u < zero, u > 1 - one], [0, 1], between.rvs(random_state=rng))

    return Law(
        lambda y: np.log(np.select([y == 0, y == 1], [zero, one], (1 - zero - one) * between.pdf(y))), draw
    )


def choices(probabilities):
    """From (categories, rows)."""
    return Law(
        lambda y: np.log(probabilities[y.astype(int), np.arange(len(y))]),
        lambda rng: (probabilities.cumsum(axis=0)[:-1] < rng.random(probabilities.shape[1])).sum(axis=0),
    )


def ordinal(eta):
    return choices(np.diff(expit(np.array([-np.inf, -1, 0.3, 1.5, np.inf])[:, None] - eta), axis=0))


def categorical(eta):
    odds = np.exp([0 * eta, eta, -eta / 2])
    return choices(odds / odds.sum(axis=0))


def hinge(eta):
    return Law(
        lambda y: -2 * np.maximum(1 - (2 * y - 1) * eta, 0),
        lambda rng: 1 * (rng.random(len(eta)) < expit(2 * eta)),
    )


def logistic_errors(y, eta):
    return 4 * (eta - y) - 2 * np.logaddexp(0, 4 * (eta - y)) + np.log(4)


COUNTED = f"cbind(y, {TRIALS} - y)"
CASES = {
    "weibull": Case(weibull, {"shape": 1.7}),
    "cox": Case(
        lambda eta: weibull(-eta / 1.7, 1.7),
        response="Surv(y)",
        refuses=("new time", "rows in parts", "toolkit"),
    ),
    "gaussian": Case(lambda eta, sigma: stats.norm(eta, sigma), {"sigma": 0.5}, refuses=("toolkit",)),
    "student_t": Case(lambda eta, sigma, df: stats.t(df, eta, sigma), {"sigma": 0.4, "df": 4}),
    "quantile": Case(
        lambda eta: stats.norm(eta - 0.5 * stats.norm.ppf(0.75), 0.5),
        family=spvmp.Quantile(0.75),
        refuses=("rows in parts", "toolkit"),
    ),
    "logistic": Case(lambda eta: stats.bernoulli(expit(eta))),
    "probit": Case(lambda eta: stats.binom(TRIALS, stats.norm.cdf(eta)), response=COUNTED),
    "beta_binomial": Case(
        lambda eta, phi: stats.betabinom(TRIALS, phi * expit(eta), phi * expit(-eta)),
        {"phi": 6},
        response=COUNTED,
    ),
    "ordinal": Case(ordinal, centre=0),
    "categorical": Case(categorical),
    "svm": Case(hinge, centre=0, refuses=("distribution", "score")),
    "poisson": Case(poisson),
    "negative_binomial": Case(negative_binomial, {"shape": 3}, 1.5),
    "negative_binomial_1": Case(
        lambda eta, phi: stats.nbinom(np.exp(eta) / phi, 1 / (1 + phi)), {"phi": 2}, 1.5
    ),
    "zero_inflated_poisson": Case(inflated(poisson), {"zi": 0.3}, 1.2),
    "zero_inflated_negative_binomial": Case(inflated(negative_binomial), {"zi": 0.3, "shape": 3}, 1.8),
    "hurdle_poisson": Case(hurdle(poisson), {"hu": 0.3}, 1),
    "hurdle_negative_binomial": Case(hurdle(negative_binomial), {"hu": 0.3, "shape": 3}, 1.5),
    "gamma": Case(gamma, {"shape": 4}),
    "lognormal": Case(lognormal, {"sigma": 0.6}),
    "inverse_gaussian": Case(
        lambda eta, shape: stats.invgauss(np.exp(eta) / shape, scale=shape), {"shape": 9}
    ),
    "tweedie": Case(tweedie, {"phi": 1.5, "power": 1.4}),
    "hurdle_gamma": Case(hurdle(gamma), {"hu": 0.3, "shape": 4}),
    "hurdle_lognormal": Case(hurdle(lognormal), {"hu": 0.3, "sigma": 0.6}),
    "beta": Case(beta, {"phi": 8}),
    "hurdle_beta": Case(hurdle(beta), {"hu": 0.3, "phi": 8}),
    "ordered_beta": Case(ordered_beta, {"phi": 8, "threshold_0": -1.5, "threshold_1": 2}),
    "log_density": Case(
        lambda eta: stats.logistic(eta, 0.25),
        family=spvmp.LogDensity(logistic_errors),
        refuses=("distribution",),
    ),
    "cloglog link": Case(
        lambda eta: stats.binom(TRIALS, -np.expm1(-np.exp(eta))),
        {},
        -0.7,
        COUNTED,
        "binomial",
        {"link": "cloglog"},
    ),
    "inverse link": Case(
        lambda eta, shape: gamma(-np.log(eta), shape),
        {"shape": 20},
        4,
        family="gamma",
        options={"link": "inverse"},
    ),
}


def simulate(name, rows=400, seed=0, groups=20):
    """Rows whose predictor `eta` has a line in z, a curve in x and an effect of g. h and f have no effect."""
    rng, case, g = np.random.default_rng(seed), CASES[name], np.arange(rows) % groups
    x, z = np.resize(np.linspace(0, 1, 197), rows), rng.uniform(-1, 1, rows)
    eta = case.centre + 0.5 * z + 0.7 * np.sin(2 * np.pi * x) + 0.5 * np.cos(g**2)
    columns = {"x": x, "z": z, "g": g, "h": rng.integers(6, size=rows), "f": rng.choice(["a", "b"], rows)}
    return pd.DataFrame({**columns, "eta": eta, "y": case.law(eta, **case.truth).rvs(random_state=rng)})


def fit(name, terms, data, *further, **options):
    case = CASES[name]
    return spvmp.fit(
        [f"{case.response} ~ {terms}", *further], data, case.family or name, **case.options, **options
    )


def true_parameters(name):
    """By their names in `parameters()`. A chance of zero is there as its formula's intercept."""
    return {
        f"{key}: Intercept" if key in ("zi", "hu") else key: np.log(value / (1 - value))
        if key in ("zi", "hu")
        else value
        for key, value in CASES[name].truth.items()
    }
