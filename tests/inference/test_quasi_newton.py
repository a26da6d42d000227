"""Damped BFGS, on functions whose maxima are known."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy import optimize

from spvmp.inference.options import DEFAULTS
from spvmp.inference.vmp.graph import State
from spvmp.inference.vmp.quasi_newton import Point, QuasiNewton

CENTRE, PRECISION = np.array([1.0, -0.5]), np.array([[4.0, 1.5], [1.5, 1.0]])


def bfgs(covariance):
    return QuasiNewton(covariance, DEFAULTS.quasi_newton)


def point(psi, value, gradient):
    return Point(psi, gradient, State({}, {}, float(value)))


def bowl(psi, near=None):
    gradient = PRECISION @ (CENTRE - psi)
    return point(psi, gradient @ (psi - CENTRE) / 2, gradient)


def valley(psi, near=None):
    return point(psi, -optimize.rosen(psi), -optimize.rosen_der(psi))


def test_the_true_curvature_gives_the_true_gain_and_one_step():
    optimiser, start, steps = bfgs(np.linalg.inv(PRECISION)), bowl(np.zeros(2)), []
    assert optimiser.gain(start) == pytest.approx(-start.value)
    top, converged = optimiser.maximise(bowl, start, 1e-12, steps.append)
    assert converged
    assert len(steps) == 1
    assert_allclose(top.psi, CENTRE)


def test_a_step_makes_the_update_of_bfgs():
    first, start, steps = np.diag([0.1, 0.3]), bowl(np.zeros(2)), []
    optimiser = bfgs(first)
    optimiser.maximise(bowl, start, 1e-9, lambda top: steps.append((top, optimiser.covariance)))
    after, learned = steps[0]
    textbook = optimize.BFGS()
    textbook.initialize(2, "inv_hess")
    textbook.H, textbook.first_iteration = first.copy(), False
    textbook.update(after.psi - start.psi, start.gradient - after.gradient)
    assert_allclose(learned, textbook.get_matrix())


@pytest.mark.parametrize("scale", [1e-4, 1.0])
def test_rosenbrocks_valley_is_followed_without_a_step_down(scale):
    steps = [valley(np.array([-1.2, 1.0]))]
    top, converged = bfgs(scale * np.eye(2)).maximise(valley, steps[0], 1e-12, steps.append)
    assert converged
    assert_allclose(top.psi, 1, atol=1e-4)
    assert all(later.value >= earlier.value for earlier, later in pairwise(steps))


def test_a_convex_tail_is_crossed():
    def cauchy(psi, near=None):
        return point(psi, -np.log1p(psi @ psi), -2 * psi / (1 + psi @ psi))

    optimiser = bfgs(np.eye(1))
    top, converged = optimiser.maximise(cauchy, cauchy(np.array([20.0])), 1e-12)
    assert converged
    assert_allclose(top.psi, 0, atol=1e-5)
    assert_allclose(optimiser.covariance, 0.5, rtol=0.05)


def test_a_search_stays_within_its_trust_radius():
    start = bowl(np.array([30.0, 0.0]))
    top, converged = bfgs(np.eye(2)).maximise(bowl, start, 1e-9, radius=2)
    assert not converged
    assert 1.5 <= np.abs(top.psi - start.psi).max() <= 2 + 1e-12


@pytest.mark.parametrize("failure", [None, LinAlgError, OverflowError])
def test_points_that_cannot_be_evaluated_are_stepped_back_from(failure):
    refused = []

    def fenced(psi, near):
        if psi[0] < 1.2:
            return bowl(psi)
        refused.append(psi)
        if failure:
            raise failure
        return None

    top, converged = bfgs(np.eye(2)).maximise(fenced, bowl(np.zeros(2)), 1e-12)
    assert refused
    assert converged
    assert_allclose(top.psi, CENTRE, atol=1e-5)


def test_a_search_that_cannot_move_does_not_claim_the_maximum():
    start = bowl(np.zeros(2))
    top, converged = bfgs(np.eye(2)).maximise(lambda *_: None, start, 1e-6)
    assert top is start
    assert not converged
