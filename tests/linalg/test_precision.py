"""Each form of prior precision, in the solve and in the penalization fragment, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from structures import positive_definite, problem

from spvmp import SpvmpError
from spvmp.distributions.inverse_wishart import VarianceMoments
from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.nodes import Coefficients, Variance
from spvmp.linalg.arrowhead.quadratic import Part
from spvmp.linalg.precision import Banded, Blocks, Dense, PrecisionMatrix, Sparse
from spvmp.linalg.sparse.rows import arrange

FORMS = [Banded, Sparse, Dense]


def differences(size, order):
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


ISLANDS = linalg.block_diag(differences(4, 1), 3 * differences(2, 1))[np.ix_(*[[0, 4, 2, 1, 5, 3]] * 2)]
CASES = {
    "independent": (lambda _: Blocks(), np.eye(3), Part(slice(1, 7))),
    "second differences": (Banded, differences(6, 2), Part(slice(1, 7))),
    "pairs in a walk": (Banded, differences(3, 1), Part(slice(1, 7))),
    "islands": (Sparse, ISLANDS, Part(slice(0, 6))),
    "given": (Dense, positive_definite(np.random.default_rng(0), 3), Part(slice(1, 7))),
    "within groups": (Sparse, 2 * differences(2, 1), Part(slice(0, 2), 1)),
}


@pytest.mark.parametrize("layout", ["crossed", "nested"])
@pytest.mark.parametrize("name", CASES)
def test_the_solve_and_the_fragment_equal_dense_algebra(name, layout):
    (form, matrix, part), case = CASES[name], problem(layout)
    size = part.width // len(matrix)
    inverse = positive_definite(np.random.default_rng(1), size)
    theta, variance = Coefficients("theta", case.layout), Variance("variance", size)
    fragment = GaussianPenalization(theta, part, variance, form(matrix))
    q = {variance: VarianceMoments(inverse, -np.linalg.slogdet(inverse)[1])}
    products = arrange(case.layout, case.rows).cross_products(case.w, case.h)
    own = fragment.message(theta, q) * 0.5
    q[theta] = found = Normal.from_message(
        case.layout, NormalMessage(products, 1, (*case.ridges,)) + own + own
    )

    places = part.of(case.layout, np.arange(case.layout.size))
    prior, places = np.kron(np.eye(len(places)), np.kron(matrix, inverse)), places.ravel()
    precision, linear = case.natural_parameters(1)
    precision[np.ix_(places, places)] += prior
    covariance = np.linalg.inv(precision)
    mean = covariance @ linear
    assert_allclose(found.mean, mean, atol=1e-10)
    assert_allclose(found.gaussian.log_det, np.linalg.slogdet(covariance)[1])
    rows = case.dense()
    squares = (rows @ mean) ** 2 + np.einsum("ij,jk,ik->i", rows, covariance, rows)
    assert_allclose(found.quadratic(products), case.h @ rows @ mean - case.w @ squares / 2)

    u, spread = mean[places], np.vdot(prior, covariance[np.ix_(places, places)])
    assert_allclose(found.expect(own + own), -(u @ prior @ u + spread) / 2)
    assert_allclose(fragment.edf(q), len(u) - spread)
    # The density on the prior's range, which is flat in the other directions.
    basis = linalg.orth(prior)
    density = stats.multivariate_normal.logpdf(u @ basis, cov=np.linalg.inv(basis.T @ prior @ basis))
    assert_allclose(fragment.expected_log_factor(q), density - spread / 2)


@pytest.mark.parametrize("form", FORMS)
def test_conjugate_gradients_find_the_dense_mean(form):
    case, matrix, inverse = problem("partial"), differences(3, 1), np.array([[2.0, 0.5], [0.5, 1]])
    theta, variance = Coefficients("theta", case.layout), Variance("variance", 2)
    fragment = GaussianPenalization(theta, Part(slice(1, 7)), variance, form(matrix))
    products = arrange(case.layout, case.rows).cross_products(case.w, case.h)
    message = NormalMessage(products, 1, (*case.ridges,))
    message += fragment.message(theta, {variance: VarianceMoments(inverse, 0)})
    precision, linear = case.natural_parameters(1)
    precision[1:7, 1:7] += np.kron(matrix, inverse)
    assert_allclose(theta.posterior(message).mean, np.linalg.solve(precision, linear), atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_long_walk_has_its_known_rank_and_determinant(form, scale):
    """The non-zero eigenvalues of a path's Laplacian multiply to its number of nodes."""
    walk = form(sparse.csr_array(scale * differences(100, 1)))
    walk = PrecisionMatrix.from_state(walk.state())
    assert (type(walk), walk.rank(100), form(scale * differences(100, 2)).rank(100)) == (form, 99, 98)
    assert_allclose(walk.log_det, np.log(100) + 99 * np.log(scale))


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [0, 1]], [[1, 2], [2, 1]], [[1, 0, 0], [0, 1, 0]], [[np.nan]], [[0]], [[-1]]]
)
def test_what_is_no_precision_is_refused(matrix):
    with pytest.raises(SpvmpError, match="A prior precision"):
        Banded(np.array(matrix))
