"""The non-conjugate likelihoods against adaptive integration and the formulas of their papers."""

import numpy as np
import pytest
from graphs import model, node, simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from spvmp.families import resolve
from spvmp.families.expectations.albert_chib import albert_chib
from spvmp.families.expectations.jaakkola_jordan import jaakkola_jordan
from spvmp.inference.engine import infer

LOG_LIKELIHOODS = {
    "logistic": lambda y, eta: special.log_expit((2 * y - 1) * eta),
    "probit": lambda y, eta: stats.norm.logcdf((2 * y - 1) * eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
}


def normal_average(function, mean, sd):
    z = np.linspace(-12, 12, 60_001)
    return integrate.trapezoid(function(mean + sd * z, z) * stats.norm.pdf(z), z)


@pytest.mark.parametrize(
    ("name", "sd"),
    [(name, sd) for name in ("logistic", "probit") for sd in (0.04, 0.3, 0.7, 1.2, 1.9, 3, 20)]
    + [("poisson", 0.8)],
)
def test_expectations_equal_fine_integration(name, sd):
    family, log_likelihood = resolve(name), LOG_LIKELIHOODS[name]
    y, means = np.array([0.0, 1, 1, 0]), np.array([0.3, -1.5, 2.0, -2 * sd])
    ours = family.expectations(y, means, np.full(4, sd**2), {})
    for row, mean in enumerate(means):
        # Derivatives of a normal average are averages against Hermite polynomials.
        value, slope, curvature = (
            normal_average(
                lambda eta, z, row=row, k=k: log_likelihood(y[row], eta) * special.eval_hermitenorm(k, z),
                mean,
                sd,
            )
            / sd**k
            for k in range(3)
        )
        found = ours.value[row] + family.log_constant(y[row], {}), ours.slope[row], ours.w[row]
        assert_allclose(found, [value, slope, -curvature], rtol=2e-3, atol=2e-5)


def test_rows_of_mixed_spread_each_get_a_fine_enough_rule():
    rng, family = np.random.default_rng(0), resolve("logistic")
    y, means, variances = (
        rng.integers(2, size=2000) * 1.0,
        rng.normal(size=2000),
        np.exp(rng.normal(-2, 3, 2000)),
    )
    together = family.expectations(y, means, variances, {})
    alone = [
        family.expectations(*(each[[row]] for each in (y, means, variances)), {}).w[0] for row in range(2000)
    ]
    assert_allclose(together.w, alone, rtol=3e-3)


def test_jaakkola_jordan_is_the_best_quadratic_bound():
    y, m, v, trials = np.array([2.0]), np.array([0.8]), np.array([1.3]), np.array([5.0])
    ours = jaakkola_jordan(y, m, v, {"trials": trials})
    xi = np.linspace(0.1, 4, 40_000)
    slope = np.tanh(xi / 2) / (4 * xi)
    bounds = y * m + trials * (special.log_expit(xi) - (m + xi) / 2 - slope * (m * m + v - xi**2))
    assert_allclose(ours.value, bounds.max())
    assert_allclose(ours.w, 2 * trials * slope[bounds.argmax()], rtol=1e-4)
    assert_allclose(ours.slope + ours.w * m, y - trials / 2)


def test_albert_chib_equals_the_truncated_normal():
    m, v = 0.7, 0.4
    latent = stats.truncnorm(-50, -m, loc=m)  # a failure
    ours = albert_chib(np.zeros(1), np.array([m]), np.array([v]), {})
    assert_allclose(ours.slope + ours.w * m, latent.mean())
    assert_allclose(ours.value, latent.expect(lambda a: stats.norm.logpdf(a, m)) - v / 2 + latent.entropy())


@pytest.mark.parametrize("name", LOG_LIKELIHOODS)
@pytest.mark.parametrize("classic", [False, True])
def test_the_bound_is_flat_at_the_fixed_point(name, classic):
    graph = model(name, *simulated(name), classic=classic)
    state, theta = infer(graph, integrated=False).state, node(graph, "theta")
    message = graph.incoming(theta, state.q, state.held)
    likelihood = state.held[graph.fragments[0]].messages[theta]

    def bound(nudge):
        q = {**state.q, theta: theta.posterior(message + likelihood * nudge)}
        return graph.refresh(type(state)(q, state.held, 0.0)).bound

    below, at, above = bound(-0.01), bound(0.0), bound(0.01)
    assert abs(above - below) < 0.05 * (2 * at - above - below)


@pytest.mark.parametrize(("name", "sd"), [("logistic", 3.0), ("poisson", 1.2)])
def test_integrating_the_groups_recovers_the_exact_marginal_likelihood(name, sd):
    y, matrix, groups = simulated(name, n_groups=300, size=4, width=1, sd=sd)
    graph = model(name, y, matrix, groups)
    nodes = np.linspace(-5, 5, 120)
    weights = stats.norm.pdf(nodes)
    # The posterior of (intercept, slope, sd) on a grid, each group integrated by many nodes.
    outcome = infer(graph, integrated=True)
    sds = np.sqrt(outcome.mixture.draws[node(graph, "u0")][:, 0, 0])
    fitted = outcome.state.q[node(graph, "theta")]
    axes = [fitted.mean[k] + np.sqrt(fitted.covariance[k, k]) * np.linspace(-4, 4, 7) for k in range(2)]
    grid = sds.mean() + sds.std() * np.linspace(-4, 5, 10)
    log_posterior = np.empty((7, 7, 10))
    for place in np.ndindex(log_posterior.shape):
        eta = matrix @ [axes[0][place[0]], axes[1][place[1]]] + grid[place[2]] * nodes[:, None]
        by_group = LOG_LIKELIHOODS[name](y, eta).reshape(120, -1, 4).sum(axis=2)
        log_prior = stats.halfcauchy.logpdf(grid[place[2]], scale=5)
        log_posterior[place] = special.logsumexp(by_group, 0, weights[:, None]).sum() + log_prior
    margin = special.softmax(log_posterior).sum(axis=(0, 1))
    exact_mean = margin @ grid
    exact_sd = np.sqrt(margin @ (grid - exact_mean) ** 2)
    assert abs(sds.mean() - exact_mean) < 0.15 * exact_sd
    assert_allclose(sds.std(), exact_sd, rtol=0.1)


def test_the_tamed_poisson_tail_equals_fine_integration():
    mean, sd, knot = -9.0, 5.0, np.log(20)

    def rate(eta):
        over = np.maximum(eta - knot, 0)
        return np.exp(eta - over) * (1 + over + over**2 / 2)

    ours = resolve("poisson").expectations(np.zeros(1), np.array([mean]), np.array([sd**2]), {})
    expected = [
        normal_average(lambda eta, z, k=k: rate(eta) * special.eval_hermitenorm(k, z), mean, sd) / sd**k
        for k in range(3)
    ]
    assert_allclose(np.ravel([-ours.value, -ours.slope, ours.w]), expected, rtol=1e-6)
