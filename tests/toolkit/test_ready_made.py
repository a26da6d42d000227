"""Graphs of the package's own fragments, against closed forms and numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_fragments import regression
from scipy import sparse, stats
from scipy.special import expit, logsumexp, ndtr

import spvmp
from spvmp import toolkit as tk

pytestmark = pytest.mark.filterwarnings("error")


def grid_moments(log_density, *axes):
    """Each axis's mean and sd, and the log of the integral."""
    points = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*points)
    mass = np.exp(logs - logsumexp(logs))
    means = np.array([(mass * each).sum() for each in points])
    sds = np.sqrt([(mass * (each - mean) ** 2).sum() for each, mean in zip(points, means, strict=True)])
    return means, sds, logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, sparse.coo_matrix, sparse.csc_array])
def test_a_known_variance_gives_the_exact_posterior_and_evidence(convert):
    y, matrix = regression()
    matrix[::3, 1] = matrix[::6, 0] = 0
    mean, covariance = np.array([0.5, -1]), np.array([[2, 0.7], [0.7, 1]])
    beta = tk.Coefficients("beta", 2)
    likelihood = tk.GaussianLikelihood(beta, 0.5, y + 3, convert(matrix), offset=3)
    result = tk.Graph([likelihood, tk.GaussianPrior(beta, mean, covariance)]).run()
    exact = np.linalg.inv(matrix.T @ matrix / 0.5 + np.linalg.inv(covariance))
    assert_allclose(result[beta].covariance, exact)
    assert_allclose(result[beta].mean, exact @ (y @ matrix / 0.5 + np.linalg.solve(covariance, mean)))
    marginal = stats.multivariate_normal(matrix @ mean, matrix @ covariance @ matrix.T + 0.5 * np.eye(30))
    assert_allclose(result.elbo[-1], marginal.logpdf(y))
    assert_allclose(np.cov(result[beta].draws(40_000, 1).T), exact, atol=2e-3)


def test_mean_field_is_the_papers_algorithm():
    y, matrix = regression()
    beta, noise = tk.Coefficients("beta", 2), tk.Variance("noise")
    fragments = [tk.GaussianLikelihood(beta, noise, y, matrix), tk.GaussianPrior(beta, 0, 4)]
    result = tk.Graph([*fragments, *tk.half_t(noise, 5)]).run("mean_field")
    precision = 1.0
    for _ in range(100):
        covariance = np.linalg.inv(precision * matrix.T @ matrix + np.eye(2) / 4)
        mean = precision * covariance @ matrix.T @ y
        parent = precision + 1 / 25
        scale = 2 / parent + np.sum((y - matrix @ mean) ** 2) + np.vdot(matrix.T @ matrix, covariance)
        precision = 31 / scale
    assert result.converged and (np.diff(result.elbo) > -1e-9).all()
    assert_allclose(result[beta].mean, mean, rtol=1e-4)
    found = result[noise].shape, result[noise].scale, result["scale of noise"].scale
    assert_allclose(found, [31, scale, parent], rtol=1e-4)
    exact = stats.invgamma(31 / 2, scale=scale / 2)
    assert_allclose(
        result.parameters(0.9).loc["noise"], [exact.mean(), exact.std(), *exact.interval(0.9)], 1e-3
    )


def test_two_responses_share_a_coefficient():
    rng = np.random.default_rng(2)
    first, second = rng.normal(1, 0.5, 8), rng.normal(1, 2, 12)
    mu, variances = tk.Coefficients("mu", 1), [tk.Variance("first"), tk.Variance("second")]
    fragments = [tk.GaussianPrior(mu, 0, 100), *(tk.InverseWishartPrior(each, 3, 1) for each in variances)]
    for y, variance in zip([first, second], variances, strict=True):
        fragments.append(tk.GaussianLikelihood(mu, variance, y, np.ones((len(y), 1))))
    result = tk.Graph(fragments).run()

    def log_density(mu):
        each = [-(len(y) + 3) / 2 * np.log(1 + ((y[:, None] - mu) ** 2).sum(0)) for y in (first, second)]
        return sum(each) - mu**2 / 200

    mean, sd, _ = grid_moments(log_density, np.linspace(-3, 5, 2000))
    assert_allclose([result[mu].mean, result[mu].sd], [mean, sd], rtol=0.02)
    assert result.mean_field[mu].sd < 0.97 * sd
    draws = result.draws(4000, seed=0)
    assert np.corrcoef(np.abs(draws["mu"][:, 0] - mean), np.log(draws["first"]))[0, 1] > 0.1  # exactly 0.19


def test_two_nodes_share_a_variance_as_one_node_would():
    (y, a), (z, b) = regression(seed=1), regression(20, (3, 1, 1), seed=2)
    noise = tk.Variance("noise")
    first, second, both = (tk.Coefficients(*each) for each in [("first", 2), ("second", 3), ("both", 5)])
    prior = tk.InverseWishartPrior(noise, 2, 1)
    apart = [tk.GaussianLikelihood(first, noise, y, a), tk.GaussianLikelihood(second, noise, z, b)]
    apart += [tk.GaussianPrior(first, 0, 1e8), tk.GaussianPrior(second, 0, 1e8)]
    joined = [
        tk.GaussianLikelihood(both, noise, y, a, columns=[0, 1]),
        tk.GaussianLikelihood(both, noise, z, b, columns=slice(-3, None)),
        tk.GaussianPrior(both, 0, 1e8),
    ]
    squares = np.linalg.lstsq(a, y, rcond=None)[1][0] + np.linalg.lstsq(b, z, rcond=None)[1][0]
    exact = stats.invgamma((2 + 50 - 5) / 2, scale=(1 + squares) / 2)
    for fragments in apart, joined:
        result = tk.Graph([prior, *fragments]).run()
        assert_allclose([result[noise].mean, result[noise].sd], [exact.mean(), exact.std()], rtol=0.02)


def test_a_chain_of_iterated_variances_integrates_to_its_prior():
    a, b, c = (tk.Variance(name) for name in "abc")
    chain = [tk.IteratedInverseGWishart(a, b, 9), tk.IteratedInverseGWishart(b, c, 12)]
    draws = tk.Graph([*chain, tk.InverseWishartPrior(c, 10, 2)]).run().draws(4000, seed=0)
    rng, exact = np.random.default_rng(0), 1 / 2
    for name, shape in ("c", 10), ("b", 12), ("a", 9):
        exact = 1 / (exact * rng.chisquare(shape, 100_000))
        assert stats.ks_2samp(draws[name], exact).statistic < 0.04


def test_a_penalised_block_with_a_covariance_matrix_matches_its_formula():
    sleep = spvmp.datasets.load("sleepstudy")
    codes = np.unique(sleep["Subject"], return_inverse=True)[1]
    fixed = np.column_stack([np.ones(180), sleep["Days"]])
    matrix = np.hstack([fixed, (np.eye(18)[codes, :, None] * fixed[:, None]).reshape(180, 36)])
    theta, sigma, noise = tk.Coefficients("theta", 38), tk.Variance("Sigma", 2), tk.Variance("noise")
    graph = tk.Graph(
        [
            tk.GaussianLikelihood(theta, noise, sleep["Reaction"], matrix),
            tk.GaussianPrior(theta, 0, 1e14, columns=range(2)),
            tk.GaussianPenalization(theta, sigma, columns=slice(2, 38)),
            *tk.half_t(sigma, 1e6, df=2),
            *tk.half_t(noise, 1e6),
        ]
    )
    result = graph.run("mean_field")
    fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", sleep, priors="diffuse", method="classic")
    assert_allclose(result.parameters().iloc[:2], fit.parameters().iloc[:2], rtol=1e-3)
    exact = stats.invwishart(result[sigma].shape, result[sigma].scale)
    assert_allclose([result[sigma].mean, result[sigma].sd], [exact.mean(), np.sqrt(exact.var())])
    assert_allclose(result[sigma].draws(20_000, 0).mean(axis=0), exact.mean(), rtol=0.02, atol=1.5)
    assert [name for name in result.parameters().index if "Sigma" in name] == [
        "Sigma[0, 0]",
        "Sigma[0, 1]",
        "Sigma[1, 1]",
    ]
    assert graph.run().draws(5)["Sigma"].shape == (5, 2, 2)
    assert len(spvmp.plot_graph(graph).axes[0].texts) == len(graph.nodes) + len(graph.fragments)


LAWS = {
    "logistic": lambda eta: stats.binom(3, expit(eta)),
    "probit": lambda eta: stats.binom(3, ndtr(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
}


@pytest.mark.parametrize("family", LAWS)
def test_a_likelihood_matches_numerical_integration(family):
    _, matrix = regression(40)
    y, weights = LAWS[family](matrix @ [0.3, 0.6]).rvs(random_state=0), np.arange(40) % 3
    beta, options = tk.Coefficients("beta", 2), {} if family == "poisson" else {"trials": 3}

    def run(classic):
        likelihood = tk.Likelihood(family, beta, y, matrix, weights=weights, classic=classic, **options)
        return tk.Graph([likelihood, tk.GaussianPrior(beta, 0, 4)]).run()

    def log_density(*beta):
        beta = np.stack(beta, -1)
        return LAWS[family](beta @ matrix.T).logpmf(y) @ weights + stats.norm(0, 2).logpdf(beta).sum(-1)

    mean, sd, past = grid_moments(log_density, *[np.linspace(-1, 2, 70)] * 2)
    accurate, classic = run(False), run(True)
    assert_allclose([accurate[beta].mean, accurate[beta].sd], [mean, sd], rtol=0.02, atol=0.002)
    assert past - 0.02 < accurate.elbo[-1] < past
    assert_allclose(classic[beta].mean, mean, atol=0.02)
    assert (classic.elbo[-1] < accurate.elbo[-1] - 1e-3) == (family != "poisson")


@pytest.mark.parametrize("method", ["integrated", "mean_field"])
@pytest.mark.parametrize(
    ("family", "name", "law"),
    [
        ("negative_binomial", "shape", lambda eta, k: stats.nbinom(k, k / (k + np.exp(eta)))),
        ("gamma", "shape", lambda eta, k: stats.gamma(k, scale=np.exp(eta) / k)),
        ("student_t", "sigma", lambda eta, k: stats.t(5, eta, k)),
    ],
)
def test_a_familys_parameter_matches_numerical_integration(family, name, law, method):
    y = law(2, 2).rvs(100, random_state=3)
    eta, nodes = tk.Coefficients("eta", 1), {name: tk.Positive(name)}
    priors = [tk.GaussianPrior(eta, 0, 100), tk.LogNormalPrior(nodes[name], 1, 2)]
    if family == "student_t":
        nodes["df"] = tk.Positive("df")
        priors.append(tk.LogNormalPrior(nodes["df"], 5, 0.01))
    result = tk.Graph([tk.Likelihood(family, eta, y, np.ones((100, 1)), **nodes), *priors]).run(method)

    def log_density(eta, k):
        rows = law(eta[..., None], k[..., None])
        logs = rows.logpdf(y) if hasattr(rows.dist, "pdf") else rows.logpmf(y)
        return logs.sum(-1) - eta**2 / 200 + stats.lognorm(2).logpdf(k)

    mean, sd, _ = grid_moments(log_density, np.linspace(1, 3, 60), np.linspace(0.5, 5, 60))
    table = result.parameters().iloc[:2]
    assert (np.abs(table["mean"] - mean) < 0.15 * sd).all()
    assert_allclose(table["sd"], sd, rtol=0.06 if method == "integrated" else 0.2)


def test_moments_that_do_not_exist_are_infinite():
    x = tk.Variance("x", 2, diagonal=True)
    result = tk.Graph([tk.InverseWishartPrior(x, 3, [1, 2])]).run()
    assert_allclose(result[x].mean, np.diag([1, 2]))
    assert_allclose(result[x].sd, np.diag([np.inf, np.inf]))
    assert_allclose(np.median(result[x].draws(20_000, 0)[:, 1, 1]), 2 / stats.chi2(3).median(), rtol=0.03)
    assert result.parameters().empty
