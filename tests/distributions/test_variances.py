"""Variance distributions against SciPy, and their coordinates against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from structures import positive_definite

from spvmp.distributions import covariance_coordinates as chart
from spvmp.distributions.inverse_wishart import InverseWishart, VarianceMessage


@pytest.mark.parametrize("size", [1, 2, 3])
def test_inverse_wishart_equals_monte_carlo(size):
    rng = np.random.default_rng(size)
    ours = InverseWishart(9.5, positive_definite(rng, size))
    theirs = stats.invwishart(9.5, ours.scale)
    draws = theirs.rvs(20_000, rng).reshape(-1, size, size)
    assert_allclose(ours.mean_inverse, np.linalg.inv(draws).mean(axis=0), rtol=0.02, atol=0.1)
    assert_allclose(ours.mean_log_det, np.linalg.slogdet(draws)[1].mean(), atol=0.02)
    assert_allclose(ours.entropy, -theirs.logpdf(draws.T.squeeze()).mean(), atol=0.05)
    own_draws = ours.from_normals(rng.normal(size=(40_000, size * (size + 1) // 2)))
    assert_allclose(own_draws.mean(axis=0), theirs.mean(), rtol=0.03, atol=0.003)


def test_a_diagonal_matrix_is_independent_inverse_chi_squares():
    ours = InverseWishart(3.0, np.array([[2.0, 0.7], [0.7, 5.0]]), diagonal=True)
    margins = stats.invgamma(1.5, scale=1.0), stats.invgamma(1.5, scale=2.5)
    assert_allclose(ours.mean_inverse, np.diag([each.expect(lambda x: 1 / x) for each in margins]))
    assert_allclose(ours.mean_log_det, sum(each.expect(np.log) for each in margins))
    assert_allclose(ours.entropy, sum(each.entropy() for each in margins))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_coordinates_and_their_derivatives(size):
    rng = np.random.default_rng(size)
    covariance, message = positive_definite(rng, size), VarianceMessage(5.0, positive_definite(rng, size))
    psi = chart.coordinates_of(covariance)

    def matrix(psi):
        factor = chart.cholesky_factors(psi, size)
        return factor @ factor.T

    def log_message(psi):
        return (
            -(5 * np.linalg.slogdet(matrix(psi))[1] + np.linalg.solve(matrix(psi), message.scatter).trace())
            / 2
        )

    def derivative(function):
        return optimize.approx_fprime(psi, function, 1e-7)

    assert_allclose(matrix(psi), covariance)
    assert_allclose(chart.inverse_and_log_det(psi, size)[0], np.linalg.inv(covariance))
    jacobian = np.atleast_2d(derivative(lambda psi: matrix(psi)[np.tril_indices(size)]))
    assert_allclose(chart.log_jacobian(psi, size), np.linalg.slogdet(jacobian)[1], atol=1e-4)
    assert_allclose(
        chart.jacobian_gradient(psi, size), derivative(lambda p: chart.log_jacobian(p, size)), atol=1e-4
    )
    assert_allclose(chart.message_gradient(psi, size, message), derivative(log_message), atol=1e-3)
