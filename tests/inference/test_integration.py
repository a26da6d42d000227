"""The integrated posterior of Gaussian models against brute-force integration of the exact one."""

import numpy as np
import pytest
from graphs import FIXED_SD, SD_SCALE, model, node, simulated
from numpy.testing import assert_allclose
from scipy import special, stats

from spvmp.inference.engine import infer


def exact_posterior(y, matrix, codes):
    """On a grid of (sd between groups, sigma): the probabilities, and the intercept's mean and variance."""
    logs = np.meshgrid(np.linspace(-9, 5, 140), np.linspace(-1.6, 1, 70), indexing="ij")
    between, sigma = (np.exp(each)[..., None, None] for each in logs)
    covariance = (
        FIXED_SD**2 * matrix @ matrix.T
        + between**2 * np.equal.outer(codes, codes)
        + sigma**2 * np.eye(len(y))
    )
    inverse = np.linalg.inv(covariance)
    log_prior = sum(stats.halfcauchy.logpdf(np.exp(each), scale=SD_SCALE) + each for each in logs)
    weights = special.softmax(log_prior - (np.linalg.slogdet(covariance)[1] + inverse @ y @ y) / 2)
    gain = FIXED_SD**2 * inverse @ matrix[:, 0]
    return logs, weights, gain @ y, FIXED_SD**2 * (1 - gain @ matrix[:, 0])


@pytest.mark.parametrize(("n_groups", "size", "sd"), [(3, 8, 1.0), (8, 3, 0.0), (10, 2, 0.7)])
def test_few_groups_and_variances_near_zero(n_groups, size, sd):
    y, matrix, groups = simulated("gaussian", 1, n_groups, size, width=1, sd=sd)
    graph = model("gaussian", y, matrix, groups)
    mixture = infer(graph, integrated=True).mixture
    logs, weights, means, variances = exact_posterior(y, matrix, groups[0][0])
    for axis, name in enumerate(["u0", "sigma"]):
        grid, margin = np.unique(logs[axis]), weights.sum(axis=1 - axis)
        ours = np.quantile(np.log(mixture.draws[node(graph, name)]) / 2, [0.05, 0.5, 0.95])
        assert_allclose(np.interp(ours, grid, margin.cumsum() - margin / 2), [0.05, 0.5, 0.95], atol=0.03)
    components = mixture.components[node(graph, "theta")]
    our_means, our_variances = np.transpose(
        [(each.mean[0], each.root_covariance[0, 0]) for each in components]
    )
    for cut in np.sum(weights * means) + np.sqrt(np.sum(weights * variances)) * np.array([-2, -0.5, 1]):
        exact = np.sum(weights * stats.norm.cdf(cut, means, np.sqrt(variances)))
        assert_allclose(
            mixture.weights @ stats.norm.cdf(cut, our_means, np.sqrt(our_variances)), exact, atol=0.01
        )


def test_sigma_alone_has_its_closed_form():
    y, matrix, _ = simulated("gaussian", n_groups=2, size=4)
    graph = model("gaussian", y, matrix)
    sigmas = np.sqrt(infer(graph, integrated=True).mixture.draws[node(graph, "sigma")].ravel())
    grid = np.geomspace(0.05, 50, 3000)
    marginal = [
        stats.multivariate_normal.logpdf(y, cov=FIXED_SD**2 * matrix @ matrix.T + s**2 * np.eye(8))
        for s in grid
    ]
    weights = special.softmax(marginal + stats.halfcauchy.logpdf(grid, scale=SD_SCALE) + np.log(grid))
    levels = [0.025, 0.5, 0.975]
    assert_allclose(np.quantile(sigmas, levels), np.interp(levels, weights.cumsum(), grid), rtol=0.02)


def test_the_same_data_give_the_same_numbers():
    graphs = [model("logistic", *simulated("logistic")) for _ in range(2)]
    first, second = (infer(graph, integrated=True).mixture.draws[node(graph, "u0")] for graph in graphs)
    assert np.array_equal(first, second)
