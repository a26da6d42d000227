"""Fragments and nodes that a user writes."""

from itertools import permutations

import numpy as np
import pytest
import tuning
from numpy.testing import assert_allclose
from own_fragments import Counts, Fixed, Gamma, Labels, Laplace, Pair, Penalty, ScaleMixture, regression
from scipy import stats
from scipy.special import gammaln, logsumexp

import spvmp
from spvmp import SpvmpError, SpvmpWarning
from spvmp import toolkit as tk

pytestmark = pytest.mark.filterwarnings("error")


def penalised(penalty, size=2):
    y, matrix = regression(40, np.linspace(-1, 1, 12))
    u, sigma = tk.Coefficients("u", 12), tk.Variance("Sigma", size)
    return tk.Graph([penalty(u, sigma), tk.GaussianLikelihood(u, 0.5, y, matrix), *tk.half_t(sigma, 2, 2)])


@pytest.mark.parametrize("method", ["integrated", "mean_field"])
@pytest.mark.parametrize("size", [None, 1, 2])
def test_a_conjugate_fragment_equals_the_ready_made_one(size, method):
    own, made = (penalised(kind, size).run(method) for kind in (Penalty, tk.GaussianPenalization))
    assert_allclose(own.parameters(), made.parameters(), atol=1e-6)
    assert_allclose(own.elbo[-1], made.elbo[-1])


@pytest.mark.parametrize(("intercept", "unit"), [(0, 1), (12, 1), (-2, 1e4), (5, 1e-4)])
def test_a_non_conjugate_likelihood_starts_at_any_scale(intercept, unit):
    _, matrix = regression(200)
    y = np.random.default_rng(0).poisson(np.exp(matrix @ [intercept, 0.7]))
    beta, matrix = tk.Coefficients("beta", 2), matrix * [1, unit]
    likelihoods = Counts(beta, y, matrix), tk.Likelihood("poisson", beta, y, matrix)
    own, made = (tk.Graph([each, tk.GaussianPrior(beta, 0, 1e10)]).run() for each in likelihoods)
    assert (np.abs(own[beta].mean - made[beta].mean) < 0.01 * made[beta].sd).all()
    assert_allclose(own[beta].sd, made[beta].sd, rtol=0.01)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_lasso_matches_numerical_integration(unit):
    y, matrix = regression(20, (1.0, 0.1))
    theta, b = tk.Coefficients("theta", 2), tk.Variance("b")
    fragments = [Laplace(theta, b), tk.GaussianLikelihood(theta, 0.5 * unit**2, y * unit, matrix)]
    result = tk.Graph([*fragments, tk.InverseWishartPrior(b, 6, 2 * unit)]).run()
    points = np.stack(np.meshgrid(*[np.linspace(-1.5, 2.5, 300)] * 2), -1).reshape(-1, 2)
    scale = 1 + np.abs(points).sum(axis=1)  # b given θ is Inverse-Gamma(5, scale)
    logs = -((y - points @ matrix.T) ** 2).sum(axis=1) - 5 * np.log(scale)
    mass = np.exp(logs - logsumexp(logs))
    mean = mass @ points
    assert_allclose(result[theta].mean / unit, mean, atol=0.005)
    assert_allclose(result[theta].sd / unit, np.sqrt(mass @ (points - mean) ** 2), rtol=0.03)
    assert_allclose(result[b].mean / unit, mass @ scale / 4, rtol=0.03)


def test_a_node_of_ones_own_has_its_exact_posterior_and_evidence():
    y, rates = np.array([0, 3, 10]), Gamma("rates", guess=(np.zeros(3), -np.ones(3)))
    prior = Fixed(rates, (np.ones(3), np.full(3, -0.5)), 6 * np.log(0.5))
    graph = tk.Graph([prior, Fixed(rates, (y, -np.ones(3)), -gammaln(y + 1).sum())])
    result = graph.run()
    assert_allclose([result[rates].shape, result[rates].rate], [2 + y, [1.5] * 3])
    assert_allclose(result.elbo[-1], stats.nbinom(2, 1 / 3).logpmf(y).sum())
    assert spvmp.plot_graph(graph).axes


def test_a_variance_whose_shape_depends_on_another_node_reaches_its_fixed_point():
    rng = np.random.default_rng(0)
    y = rng.normal(0, np.where(np.arange(200) < 130, 1, 4))
    labels = Labels("labels", guess=(np.zeros((200, 2)),))
    variances = [tk.Variance("narrow", guess=0.1), tk.Variance("wide", guess=50)]
    priors = [tk.InverseWishartPrior(each, 2, 2) for each in variances]
    result = tk.Graph([ScaleMixture(labels, variances, y), *priors]).run()
    shares = result.mean_field[labels].statistics[0]
    found = [(result.mean_field[each].shape, result.mean_field[each].scale) for each in variances]
    assert_allclose(np.transpose(found), [2 + shares.sum(axis=0), 2 + y**2 @ shares], rtol=1e-3)
    assert result["narrow"].sd > 1.1 * result.mean_field["narrow"].sd
    with pytest.raises(SpvmpError, match=r"result.mean_field\['labels'\]"):
        result[labels]


class LogNormalAgain(tk.Fragment):
    def __init__(self, x, conjugate):
        self.nodes, self.conjugate = [x], conjugate

    def message(self, node, q):
        return 2 / 0.25, -1 / 0.5

    def expected_log_factor(self, q):
        x = q[self.nodes[0]]
        return -((x.mean_log - 2) ** 2 + x.variance_log) / 0.5


@pytest.mark.parametrize("method", ["integrated", "mean_field"])
@pytest.mark.parametrize("conjugate", [True, False])
def test_a_message_to_a_positive_node(conjugate, method):
    result = tk.Graph([LogNormalAgain(tk.Positive("x"), conjugate)]).run(method)
    exact = stats.lognorm(0.5, scale=np.exp(2))
    assert_allclose(result.parameters().loc["x"], [exact.mean(), exact.std(), *exact.interval(0.95)], 0.02)


def pair(noise, guess=1, **options):
    a, b = tk.Coefficients("a", 1), tk.Coefficients("b", 1, guess=guess)
    return [Pair(a, b, 4.0, noise, **options), tk.GaussianPrior(a, 0, 1), tk.GaussianPrior(b, 0, 1)]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_guess_chooses_between_modes_in_any_order(order):
    for sign in 1, -1:
        fragments = pair(0.1, sign, product=True)
        result = tk.Graph(fragments[k] for k in order).run()
        assert_allclose([result["a"].mean, result["b"].mean], sign * 1.97, atol=0.01)


def test_two_coefficient_nodes_need_a_guess():
    with pytest.raises(SpvmpError, match=r"Pair\(a, b\) needs a first posterior"):
        tk.Graph(pair(1, None))
    assert_allclose(tk.Graph(pair(1)).run()["a"].mean, 4 / 3, rtol=1e-4)


def test_slow_progress_is_not_taken_for_convergence(monkeypatch):
    tuning.use(monkeypatch, ascent={"most_coupled_sweeps": 20})
    with pytest.warns(SpvmpWarning, match="did not converge"):
        result = tk.Graph(pair(1e-4)).run()
    assert not result.converged and "NOT converged" in repr(result)


def altered(kind, name, change):
    class Altered(kind):
        def message(self, node, q):
            natural = super().message(node, q)
            return change(*natural) if node.name == name else natural

    return Altered


@pytest.mark.parametrize(
    ("kind", "name", "change", "words"),
    [
        (Penalty, "u", lambda a, b: (a, 2 * b), "to 'u' disagrees .* second natural"),
        (Penalty, "u", lambda a, b: (a + 0.01, b), "to 'u' disagrees .* first natural"),
        (Penalty, "Sigma", lambda a, b: (a - 0.5, b), "to 'Sigma' disagrees .* first natural"),
        (Penalty, "Sigma", lambda a, b: (a, 1.01 * b), "to 'Sigma' disagrees .* second natural"),
        (Laplace, "u", lambda a, b: (a, 2 * b), "to 'u' disagrees"),
        (Laplace, "u", lambda a, b: (-a, b), "to 'u' disagrees"),
        (Laplace, "Sigma", lambda a, b: (a / 2, b), "to 'Sigma' disagrees"),
        (
            Penalty,
            "u",
            lambda a, b: (-3.0, -1.0),
            r"shapes \[\(12,\), \(12, 12\)\], but has shapes \[\(\), \(\)\]",
        ),
        (Penalty, "Sigma", lambda a, b: (a, -b), ""),
        (Penalty, "u", lambda a, b: (b, a), "to 'u' must be a tuple"),
        (Penalty, "u", lambda a, b: (a, b, b), "to 'u' must be a tuple"),
        (Penalty, "Sigma", lambda a, b: None, "to 'Sigma' must be a tuple .* is None"),
        (Penalty, "u", lambda a, b: (a, "b"), "to 'u' must hold real numbers"),
        (Penalty, "u", lambda a, b: (a * np.nan, b), "to 'u' is not finite"),
        (Laplace, "Sigma", lambda a, b: (a, np.inf), "to 'Sigma' is not finite"),
    ],
)
def test_a_wrong_message_is_refused(kind, name, change, words):
    with pytest.raises(SpvmpError, match=rf"from Altered\(u, Sigma\).*{words}"):
        penalised(altered(kind, name, change), None).run()


def test_the_check_can_be_skipped():
    graph = penalised(altered(Penalty, "u", lambda a, b: (a + 1e-4, b)))
    assert graph.run("mean_field", check=False).converged


def test_a_wrong_message_to_ones_own_node_is_refused():
    rate = Gamma("rate", guess=(0, -1))
    with pytest.raises(SpvmpError, match="to 'rate' disagrees"):
        tk.Graph([altered(Fixed, "rate", lambda a, b: (a + 1, b))(rate, (2, -1))]).run()
    with pytest.raises(SpvmpError, match=r"Gamma\('rate'\) makes no proper distribution of the sum"):
        tk.Graph([Fixed(rate, (2, 1))]).run()


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"conjugate": True}, "Set conjugate = False"),
        ({"conjugate": "no"}, "conjugate must be True or False"),
        (
            {"expected_log_factor": lambda self, q: q[self.theta].mean},
            r"Faulty\(u, Sigma\) must be one number",
        ),
        ({"expected_log_factor": lambda self, q: None}, "must hold real numbers"),
        ({"expected_log_factor": lambda self, q: np.nan}, r"Faulty\(u, Sigma\) is nan"),
        ({"expected_log_factor": lambda self, q: q["u"]}, "not one of its `nodes`"),
        ({"__init__": lambda self, *nodes: None}, "Faulty must set `nodes`"),
        ({"__init__": lambda self, *nodes: setattr(self, "nodes", ["u"])}, "that is not a node"),
    ],
)
def test_a_faulty_fragment_is_refused(members, words):
    with pytest.raises(SpvmpError, match=words):
        penalised(type("Faulty", (Laplace,), members), None).run()


def test_a_fragment_cannot_change_what_it_reads():
    def vandal(self, q):
        q[self.theta].mean[0] = 0

    with pytest.raises(ValueError, match="read-only"):
        penalised(type("Vandal", (Laplace,), {"expected_log_factor": vandal}), None).run()


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"posterior": lambda self, a, b: (a, b)}, "must have `statistics`"),
        ({"posterior": lambda self, a, b: type("Q", (), {"statistics": (a, b)})}, "entropy must hold"),
        ({"__init__": lambda self, name, guess: None}, r"must call super\(\).__init__"),
    ],
)
def test_a_faulty_node_is_refused(members, words):
    with pytest.raises(SpvmpError, match=words):
        tk.Graph([Fixed(type("Faulty", (Gamma,), members)("x", guess=(0, -1)), (2, -1))]).run()
