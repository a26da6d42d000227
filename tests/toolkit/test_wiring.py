"""Bad wiring is refused in words that name the node or the fragment."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from own_fragments import Gamma, regression
from scipy import sparse

import spvmp
from spvmp import SpvmpError, SpvmpWarning
from spvmp import toolkit as tk

Y, C = regression(6)
BETA, S, K = tk.Coefficients("beta", 2), tk.Variance("s"), tk.Positive("k")
BIG, DIAGONAL = tk.Variance("big", 3), tk.Variance("diagonal", 3, diagonal=True)
PRIOR, ONES = tk.GaussianPrior(BETA, 0, 1), np.ones(6)


def gaussian(y=Y, matrix=C, variance=S, **options):
    return tk.GaussianLikelihood(BETA, variance, y, matrix, **options)


def fitted():
    return tk.Graph([gaussian(), PRIOR, *tk.half_t(S, 1)]).run()


REFUSALS = [
    (lambda: tk.Coefficients(3, "beta"), "first argument is its name"),
    (lambda: tk.Coefficients("b", 0), r"\('b'\): size must be a whole number"),
    (lambda: tk.Coefficients("b", 10**6), r"\('b'\): size .* at most 5,000"),
    (lambda: tk.Coefficients("b", 2, guess=[1, 2, 3]), r"\('b'\): guess .* shape \(3,\)"),
    (lambda: tk.Variance("v", guess=0), r"\('v'\): guess must be a number above 0"),
    (lambda: Gamma("g", guess=1), r"Gamma\('g'\): guess must be a tuple"),
    (lambda: tk.GaussianPrior(S, 0, 1), r"must be a Coefficients node, not Variance\('s'\)"),
    (lambda: tk.GaussianPrior(BETA, [0, np.nan], 1), r"on 'beta': mean must be finite, but is nan at \[1\]"),
    (lambda: tk.GaussianPrior(BETA, 0, -1), "covariance must be positive"),
    (lambda: tk.GaussianPrior(BETA, 0, [[1, 2], [2, 1]]), "must be positive definite"),
    (lambda: tk.GaussianPrior(BETA, 0, [[1, 0.5], [0, 1]]), "must be symmetric"),
    (lambda: tk.GaussianPrior(BETA, 0, np.eye(3)), r"2 x 2 matrix, but has shape \(3, 3\)"),
    (lambda: tk.GaussianPenalization(BETA, BIG), "2 columns do not divide into blocks of 3"),
    (lambda: tk.GaussianPenalization(BETA, K), "variance must be a Variance node"),
    (lambda: tk.InverseWishartPrior(BIG, 2, 1), "on 'big': shape must be a number above 2"),
    (lambda: tk.InverseWishartPrior(DIAGONAL, 1, np.eye(3) + 1), "scale must be diagonal"),
    (lambda: tk.IteratedInverseGWishart(S, BIG, 1), "'big' has size 3, but must have 1"),
    (lambda: tk.IteratedInverseGWishart(DIAGONAL, BIG, 1), "parent 'big' must be too"),
    (lambda: tk.half_t(BIG, [1, -1, 1]), "half_t on 'big': scale must be a number above 0"),
    (lambda: tk.LogNormalPrior(K, 0, 1), "on 'k': median"),
    (lambda: gaussian(matrix=C.T), r"matrix must have shape \(6, 2\)"),
    (lambda: gaussian(matrix=sparse.csr_array(C * np.inf)), "matrix must be finite"),
    (lambda: gaussian(matrix=C * 1j), "matrix must hold real numbers"),
    (lambda: gaussian(y=Y[:, None]), "y must be a vector"),
    (lambda: gaussian(y=[1, None, 1, 1, 1, 1]), "y must be finite"),
    (lambda: gaussian(y=np.ma.masked_less(Y, 1)), "y must hold real numbers"),
    (lambda: gaussian(variance=BIG), "'big' must be one variance"),
    (lambda: gaussian(variance=0), "variance must be a number above 0"),
    (lambda: gaussian(weights=-1), "weights must be zero or more, but row 0 has -1"),
    (lambda: gaussian(offset=[1, 2]), "offset must be one number or a vector of 6"),
    (lambda: tk.Likelihood("poison", BETA, ONES, C), "Did you mean 'poisson'"),
    (lambda: tk.Likelihood("gaussian", BETA, Y, C), "use GaussianLikelihood"),
    (lambda: tk.Likelihood("poisson", BETA, Y, C), "on 'beta': for the poisson family y must be a whole"),
    (lambda: tk.Likelihood("poisson", BETA, ONES, C, trials=2), "has no trials"),
    (lambda: tk.Likelihood("poisson", BETA, ONES, C, weight=2), "takes no parameter, but was given weight"),
    (lambda: tk.Likelihood("logistic", BETA, 2 * ONES, C), "must not exceed trials"),
    (lambda: tk.Likelihood("gamma", BETA, ONES, C), r"takes shape=Positive"),
    (lambda: tk.Likelihood("gamma", BETA, ONES, C, shape=S), "shape must be a Positive node"),
    (lambda: tk.Graph([]), "one or more fragments"),
    (lambda: tk.Graph(PRIOR), "one or more fragments"),
    (lambda: tk.Graph([PRIOR, tk.half_t(S, 1)]), r"Item 1 .* Unpack it with \*"),
    (lambda: tk.Graph([BETA]), r"Item 0 .* Coefficients\('beta'\), not a fragment"),
    (lambda: tk.Graph([PRIOR, PRIOR]), r"GaussianPrior\(beta\) is in the graph more than once"),
    (lambda: tk.Graph([gaussian(), gaussian(variance=tk.Variance("s"))]), "2 different nodes are named 's'"),
    (lambda: tk.Graph([tk.IteratedInverseGWishart(S, S, 1)]), "same node twice"),
    (lambda: tk.Graph([PRIOR]).run("classic"), "method must be one of"),
    (lambda: tk.Graph([tk.GaussianPrior(BETA, 0, 1, columns=0)]).run(), r"to 'beta' add up .* to beta\[1\]"),
    (lambda: tk.Graph([gaussian(), tk.GaussianPenalization(BETA, tk.Variance("t"))]).run(), "to 't' add up"),
    (lambda: fitted()["bta"], "Did you mean 'beta'"),
    (lambda: fitted()[tk.Variance("s")], "not in this graph"),
    (lambda: fitted()["scale of s"], "mean_field"),
    (lambda: fitted().draws(0), "number of draws"),
    (lambda: fitted().parameters(95), "level"),
]


@pytest.mark.parametrize(("attempt", "words"), REFUSALS, ids=[words for _, words in REFUSALS])
def test_a_refusal_names_its_cause(attempt, words):
    with pytest.raises(SpvmpError, match=words):
        attempt()


@pytest.mark.parametrize(
    "columns", [slice(0, 3), slice(1, 1), slice(0, 2, 2), [1, 0], [True, True], -1, 2, 0.5, "a", []], ids=repr
)
def test_columns_must_be_neighbours_within_the_node(columns):
    with pytest.raises(SpvmpError, match="GaussianPrior on 'beta': columns must be neighbouring"):
        tk.GaussianPrior(BETA, 0, 1, columns=columns)


@pytest.mark.parametrize("multiple", np.linspace(0.1, 3, 12))
def test_collinear_columns_without_a_prior_never_pass_by_rounding(multiple):
    with pytest.raises(SpvmpError, match=r"cannot be run.*beta"):
        tk.Graph([gaussian(matrix=np.outer(C[:, 1], [1, multiple]), variance=1)]).run()


def test_a_missing_prior_is_flat_and_warned_of():
    with pytest.warns(SpvmpWarning, match="No fragment gives a prior to beta, s") as caught:
        result = tk.Graph([gaussian()]).run()
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result[BETA].mean, np.linalg.lstsq(C, Y, rcond=None)[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variance", [S, 0.5])
def test_a_response_far_from_zero_is_warned_of(variance):
    priors = [tk.GaussianPrior(BETA, 0, 1e16), *tk.half_t(S, 1)]
    with pytest.warns(SpvmpWarning, match=r"GaussianLikelihood\(beta, .* rounding"):
        tk.Graph([gaussian(Y + 1e6, variance=variance), *priors]).run()
    tk.Graph([gaussian(Y + 1e6, variance=variance, offset=1e6), *priors]).run()


def test_an_integrated_variance_says_where_its_shape_is():
    with pytest.raises(AttributeError, match=r"result\.mean_field"):
        _ = fitted()[S].shape


def test_inputs_are_copied_and_runs_repeat():
    y, matrix = Y.copy(), sparse.csr_array(C)
    graph = tk.Graph(
        [
            tk.Likelihood("student_t", BETA, y, matrix, sigma=K, df=(df := tk.Positive("df"))),
            PRIOR,
            tk.LogNormalPrior(K, 1, 0.3),
            tk.LogNormalPrior(df, 8, 0.3),
        ]
    )
    before = graph.run().parameters()
    y[:], matrix.data[:] = 0, 0
    assert graph.run().parameters().equals(before)


def test_a_result_survives_pickling():
    result = fitted()
    assert pickle.loads(pickle.dumps(result)).parameters().equals(result.parameters())


def test_the_public_names_are_documented():
    page = (Path(__file__).parents[2] / "docs" / "toolkit.md").read_text(encoding="utf-8")
    for name in spvmp.toolkit.__all__:
        assert ">>>" in getattr(spvmp.toolkit, name).__doc__ and name in page
