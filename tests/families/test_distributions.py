"""Each family's distribution against SciPy's, and its slopes against differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from spvmp.distributions.empirical import Empirical
from spvmp.families import Gamma, Gaussian, NegativeBinomial, StudentT
from spvmp.fragments.likelihoods.quantile import Quantile

ETA = np.array([-2.0, 0.3, 1.5, 4.0])
MEAN = np.exp(ETA)
# A straight line through the origin is the standard normal, however many knots it has.
NORMAL = Empirical((-3.0, -0.5, 0.2, 3.0), (-3.0, -0.5, 0.2, 3.0))
CASES = [
    *((NegativeBinomial(), {"shape": k}, stats.nbinom(k, k / (k + MEAN))) for k in (0.3, 5.0, 1e5)),
    *((Gamma(), {"shape": k}, stats.gamma(k, scale=MEAN / k)) for k in (0.3, 5.0, 1e4)),
    *((StudentT(), {"sigma": 0.4, "df": df}, stats.t(df, ETA, 0.4)) for df in (1.5, 6.0, 1e4)),
    (Gaussian(), {"sigma": MEAN}, stats.norm(ETA, MEAN)),
    (Quantile(0.9, errors=NORMAL), {"sigma": 2.0}, stats.norm(ETA - 2 * stats.norm.ppf(0.9), 2.0)),
]
PROBABILITIES = np.array([[0.001], [0.3], [0.5], [0.99]])


def each(cases):
    return pytest.mark.parametrize("family, given, truth", cases, ids=[case[0].name for case in cases])


@each(CASES)
def test_density_cdf_quantiles_and_moments(family, given, truth):
    y = truth.ppf(PROBABILITIES)
    log_density = truth.logpmf if family.discrete else truth.logpdf
    assert family.log_density(y, ETA, given) == pytest.approx(log_density(y), abs=1e-7)
    assert family.quantile(PROBABILITIES, ETA, given) == pytest.approx(y, rel=1e-7)
    for anywhere in y, y + 0.4, y - 50:
        assert family.cdf(anywhere, ETA, given) == pytest.approx(truth.cdf(anywhere), abs=1e-9)
    assert np.array(family.moments(ETA, given)) == pytest.approx(np.array(truth.stats()), rel=1e-7)


@each(CASES)
def test_draws(family, given, truth):
    draws = family.draw(np.random.default_rng(0), np.tile(ETA, (20_000, 1)), given)
    for y in truth.ppf(PROBABILITIES):
        assert (draws <= y).mean(axis=0) == pytest.approx(truth.cdf(y), abs=0.015)


@each(CASES[:-1])
def test_slopes_are_those_of_the_log_density(family, given, truth):
    y, step = truth.ppf(PROBABILITIES), 1e-4

    def moved(by, name):
        changed = {key: value * np.exp(by * (key == name)) for key, value in given.items()}
        return family.log_density(y, ETA + by * (name == "eta"), changed)

    for name, slope in zip(["eta", *family.parameters], family.terms(y, ETA, given)[1:], strict=True):
        difference = (moved(step, name) - moved(-step, name)) / (2 * step)
        assert slope == pytest.approx(difference, rel=1e-4, abs=1e-4)


@each([CASES[1], CASES[4], CASES[6]])
@pytest.mark.parametrize("sd", [0.05, 0.4, 1.5])
def test_expectations_match_integration(family, given, truth, sd):
    y, z = truth.ppf(0.8), np.linspace(-10, 10, 8001)[:, None]
    logs = family.log_density(y, ETA + sd * z, given) - family.log_constant(y, given)
    found = family.expectations(y, ETA, np.full(4, sd**2), given)
    for value, kernel in zip(found, [1, z / sd, (1 - z * z) / sd**2], strict=False):
        exact = integrate.trapezoid(logs * kernel * stats.norm.pdf(z), z, axis=0)
        assert value == pytest.approx(exact, rel=0.02, abs=0.005)


def test_many_small_counts_have_the_same_density_as_a_few():
    y = np.arange(40.0) % 7
    found = NegativeBinomial().log_density(y, np.log(3.0), {"shape": 2.0})
    assert found == pytest.approx(stats.nbinom.logpmf(y, 2, 0.4))


@pytest.mark.parametrize("truth", [stats.expon(), stats.t(5), stats.uniform()])
def test_an_empirical_distribution_recovers_its_source(truth):
    learned = Empirical.of(truth.ppf((np.arange(50_000) + 0.5) / 50_000), np.ones(50_000), 0.9)
    p = np.array([0.01, 0.2, 0.5, 0.9, 0.99])
    assert learned.quantile(p) == pytest.approx(truth.ppf(p), abs=0.015)
    assert learned.cdf(learned.quantile(p)) == pytest.approx(p)
    assert learned.density_around(0.9) == pytest.approx(truth.pdf(truth.ppf(0.9)), rel=0.02)
    assert learned.moments() == pytest.approx(truth.stats(), abs=0.03)
    x = np.linspace(-30, 30, 600_001)
    assert integrate.trapezoid(np.exp(learned.log_density(x)), x) == pytest.approx(1, abs=0.002)
