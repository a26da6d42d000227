"""The five fundamental fragments against Monte Carlo averages of SciPy's log densities."""

import numpy as np
import pytest
from graphs import observed
from numpy.testing import assert_allclose
from scipy import stats
from structures import positive_definite

from spvmp.distributions.inverse_wishart import InverseWishart
from spvmp.distributions.normal import Normal
from spvmp.fragments.gaussian_likelihood import GaussianLikelihood, GaussianSums
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.gaussian_prior import GaussianPrior
from spvmp.fragments.inverse_wishart_prior import InverseWishartPrior
from spvmp.fragments.iterated_inverse_g_wishart import IteratedInverseGWishart
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.quadratic import Part

DRAWS = 1500
RNG = np.random.default_rng(0)
C, Y, WEIGHTS = RNG.normal(size=(6, 4)), RNG.normal(size=6), np.array([1.0, 2, 1, 3, 1, 1])
MEAN, ROOT, SCALE, MAP = (
    RNG.normal(size=4),
    RNG.normal(size=(4, 4)),
    positive_definite(RNG, 2),
    RNG.normal(size=(2, 2)),
)
THETA, DATA = observed(Y, C, weights=WEIGHTS, offset=0.4)
NOISE, FULL, OTHER = Variance("noise"), Variance("full", 2), Variance("other", 2)
DIAGONAL = Variance("diagonal", 2, diagonal=True)


def inverse_chi_squares(x, shape, scale):
    return stats.invgamma.logpdf(np.diag(x), shape / 2, scale=np.diag(scale) / 2).sum()


CASES = {
    "gaussian prior": (
        GaussianPrior(THETA, Part(slice(0, 4)), MEAN, ROOT),
        lambda theta: stats.multivariate_normal.logpdf(theta, MEAN, np.linalg.inv(ROOT.T @ ROOT)),
    ),
    "inverse wishart prior": (
        InverseWishartPrior(FULL, 4.0, SCALE),
        lambda x: stats.invwishart.logpdf(x, 4, SCALE),
    ),
    "diagonal prior": (InverseWishartPrior(DIAGONAL, 1.0, SCALE), lambda x: inverse_chi_squares(x, 1, SCALE)),
    "iterated": (
        IteratedInverseGWishart(FULL, OTHER, 3.0),
        lambda x, y: stats.invwishart.logpdf(x, 3, np.linalg.inv(y)),
    ),
    "iterated, in other coordinates": (
        IteratedInverseGWishart(FULL, DIAGONAL, 3.0, MAP),
        lambda x, y: (
            stats.invwishart.logpdf(MAP @ x @ MAP.T, 3, np.linalg.inv(y)) + 3 * np.linalg.slogdet(MAP)[1]
        ),
    ),
    "penalization": (
        GaussianPenalization(THETA, Part(slice(0, 4)), FULL),
        lambda theta, x: stats.multivariate_normal.logpdf(theta.reshape(2, 2), cov=x).sum(),
    ),
    "likelihood": (
        GaussianLikelihood(THETA, NOISE, GaussianSums.of(DATA)),
        lambda theta, x: WEIGHTS @ stats.norm.logpdf(Y, C @ theta + 0.4, np.sqrt(x[0, 0])),
    ),
}


def posterior_and_draws(node, rng):
    if isinstance(node, Coefficients):
        mean, covariance = rng.normal(size=4), positive_definite(rng, 4) / 20
        return Normal(StructuredGaussian(node.layout, mean, covariance)), rng.multivariate_normal(
            mean, covariance, DRAWS
        )
    shape = rng.uniform(20, 40)
    scale = shape * (positive_definite(rng, node.size) + np.eye(node.size))
    if node.diagonal:
        draws = stats.invgamma.rvs(shape / 2, scale=np.diag(scale) / 2, size=(DRAWS, 2), random_state=rng)
        return InverseWishart(shape, scale, True), draws[:, None] * np.eye(2)
    return InverseWishart(shape, scale), stats.invwishart.rvs(shape, scale, DRAWS, rng).reshape(
        -1, *scale.shape
    )


@pytest.mark.parametrize("case", CASES)
def test_bound_term_is_the_average_log_factor(case):
    fragment, log_factor = CASES[case]
    rng = np.random.default_rng(1)
    posteriors, draws = zip(*(posterior_and_draws(node, rng) for node in fragment.nodes), strict=True)
    values = [log_factor(*draw) for draw in zip(*draws, strict=True)]
    ours = fragment.expected_log_factor(dict(zip(fragment.nodes, posteriors, strict=True)))
    assert abs(ours - np.mean(values)) < 4 * stats.sem(values)


@pytest.mark.parametrize("case", CASES)
def test_a_message_is_all_of_the_bound_term_that_depends_on_its_node(case):
    fragment, rng = CASES[case][0], np.random.default_rng(2)
    q = {node: posterior_and_draws(node, rng)[0] for node in fragment.nodes}
    for node in fragment.nodes:
        message = fragment.message(node, q)
        for _ in range(4):
            other = posterior_and_draws(node, rng)[0]
            change = fragment.expected_log_factor({**q, node: other}) - fragment.expected_log_factor(q)
            assert_allclose(change, other.expect(message) - q[node].expect(message))
