import numpy as np
import pytest
from scipy import optimize, stats

from spvmp.posterior import scenarios
from spvmp.posterior.marginals import NormalMixture, draw_summaries


@pytest.fixture
def mixture():
    rng = np.random.default_rng(0)
    spread = np.logspace(-2, 1, 12)
    return NormalMixture(
        rng.dirichlet(np.ones(5)), rng.normal(size=(5, 12)) * spread, rng.lognormal(-1, 1, (5, 12))
    )


@pytest.mark.parametrize("probability", [1e-4, 0.025, 0.5, 0.9])
def test_quantiles_match_a_root_finder(mixture, probability):
    def excess(x, column):
        sds = np.sqrt(mixture.variances[:, column])
        return mixture.weights @ stats.norm.cdf(x, mixture.means[:, column], sds) - probability

    expected = [optimize.brentq(excess, -100, 100, (column,)) for column in range(len(mixture))]
    assert mixture.quantile(probability) == pytest.approx(expected, abs=1e-6)


def test_mapped_moments_are_the_lognormal_ones(mixture):
    first, second = (
        mixture.weights @ np.exp(k * mixture.means + k**2 * mixture.variances / 2) for k in (1, 2)
    )
    mean, variance = mixture.mapped_moments(np.exp)
    assert mean == pytest.approx(first, rel=1e-5)
    assert variance == pytest.approx(second - first**2, rel=1e-3)


def test_summaries_of_draws_match_numpy():
    draws = np.random.default_rng(0).gamma(2, size=(3, 501))
    assert (
        pytest.approx(np.quantile(draws, [0.05, 0.95], 1, method="hazen"))
        == draw_summaries(draws, 0.9)[:, 2:].T
    )


@pytest.mark.parametrize("cut", [scenarios.within_components, scenarios.across_components])
def test_scenarios_keep_the_moments(mixture, cut):
    rng = np.random.default_rng(1)
    labels = rng.choice(5, 4096, p=mixture.weights)
    cases = cut(mixture.weights, labels, [rng.lognormal(labels / 5, 0.3)], 10)
    assert len(cases.weights) > 5
    assert np.array(cases.regroup(mixture).moments()) == pytest.approx(np.array(mixture.moments()))
