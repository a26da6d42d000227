"""The engine's fixed point, by independent routes."""

import numpy as np
import pytest
from graphs import FIXED_SD, SD_SCALE, model, node, simulated
from numpy.testing import assert_allclose

from spvmp.inference.engine import infer


def test_linear_regression_equals_algorithm_1():
    y, matrix, _ = simulated("gaussian", n_groups=3)
    precision = inverse_a = 1.0
    for _ in range(500):  # Algorithm 1 of Wand (2017), with its two misprints corrected
        covariance = np.linalg.inv(precision * matrix.T @ matrix + np.eye(2) / FIXED_SD**2)
        mean = covariance @ (precision * matrix.T @ y)
        squares = np.sum((y - matrix @ mean) ** 2) + np.trace(matrix.T @ matrix @ covariance)
        precision = (len(y) + 1) / (inverse_a + squares)
        inverse_a = 2 / (precision + SD_SCALE**-2)
    graph = model("gaussian", y, matrix)
    q = infer(graph, integrated=False).state.q
    assert_allclose(q[node(graph, "theta")].mean, mean, rtol=1e-5)
    assert_allclose(q[node(graph, "theta")].covariance, covariance, rtol=1e-4)
    assert_allclose(q[node(graph, "sigma")].mean_inverse, precision, rtol=1e-4)
    assert_allclose(q[node(graph, "a of sigma")].mean_inverse, inverse_a, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_any_schedule_raises_the_bound_to_the_same_fixed_point(seed):
    graph, rng = model("gaussian", *simulated("gaussian")), np.random.default_rng(seed)
    accelerated = infer(graph, integrated=False)
    state = graph.sweep([node(graph, "theta")], graph.start().q, {})
    bounds = [state.bound]
    for place in rng.integers(len(graph.nodes), size=1200):
        state = graph.sweep([graph.nodes[place]], state.q, {})
        bounds.append(state.bound)
    assert np.diff(bounds).min() > -1e-10
    assert np.diff(accelerated.trace).min() > -1e-10
    assert_allclose(state.bound, accelerated.state.bound, atol=1e-6)
    for each in graph.nodes:
        assert np.abs(state.q[each].shift_from(accelerated.state.q[each])).max() < 2e-3


def test_acceleration_needs_few_sweeps_where_plain_ones_creep():
    graph = model("gaussian", *simulated("gaussian", n_groups=400, size=3, sd=0.02))
    outcome = infer(graph, integrated=False)
    state = graph.start()
    for _ in range(300):
        state = graph.sweep(graph.nodes, state.q, {})
    assert outcome.converged
    assert len(outcome.trace) < 60
    assert outcome.state.bound > state.bound + 0.01


@pytest.mark.parametrize("name", ["logistic", "probit", "poisson"])
def test_safeguards_carry_large_variances_to_convergence(name):
    outcome = infer(model(name, *simulated(name, n_groups=40, size=3, width=1, sd=4.0)), integrated=False)
    assert outcome.converged
    assert outcome.trace[-1] > outcome.trace.max() - 1e-3
