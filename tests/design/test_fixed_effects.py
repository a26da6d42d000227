import formulaic
import numpy as np
import patsy
import pytest
from samples import dense, sample

from spvmp.design import learn

DATA = sample().assign(k=lambda d: d.g % 2, flag=lambda d: d.day > 4)
SHARED = [
    "x + f + x:f",
    "f * h * C(k)",
    "0 + f + h",
    "0 + f:h",
    "f:h",
    "f:h:C(k)",
    "x:f + z:f:h",
    "f / x",
    "(x + z + f)**2",
    "np.log(x) + I(z**2) + center(t)",
    "C(f, Treatment('b')) + C(day, Sum)",
    "C(f, Helmert) + C(day, Poly) + C(h, Diff)",
    "C(f, levels=['c', 'a', 'b'])",
    "standardize(x) + flag",
]


def user_columns(right):
    """The columns that the reported coefficients multiply."""
    design, training = learn([f"y ~ {right}"], DATA)
    predictor = design.predictors[0]
    matrix = dense(training.rows[0].matrix, predictor) @ np.linalg.inv(predictor.fixed_map)
    return list(predictor.fixed_names), matrix


@pytest.mark.parametrize("right", SHARED)
def test_columns_are_patsys(right):
    ours, theirs = user_columns(right)[1], np.asarray(patsy.dmatrix(right, DATA))
    assert ours.shape == theirs.shape
    # patsy orders its terms differently.
    assert np.abs(ours[:, :, None] - theirs[:, None, :]).max(axis=0).min(axis=0).max() < 1e-9


@pytest.mark.parametrize("right", [*SHARED, "poly(x, 3):h", "poly(x, 2, raw=True)", "scale(x)", "Q('x')"])
def test_names_and_order_are_formulaics(right):
    names, matrix = user_columns(right)
    expected = formulaic.model_matrix(right, DATA)
    assert names == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(float), atol=1e-9)


@pytest.mark.parametrize("right", ["x * z * f", "f / x + h / z", "0 + x + s(z)", "x + s(x) + s(x, by=z)"])
@pytest.mark.parametrize("shift", [0, 1e9])
def test_unpenalised_columns_are_orthonormal(right, shift):
    design, training = learn([f"y ~ 1 + {right} + 1"], DATA.assign(x=DATA.x + shift), weights="t")
    predictor = design.predictors[0]
    columns = dense(training.rows[0].matrix, predictor)
    fixed = columns[:, : predictor.n_fixed]
    np.testing.assert_allclose(
        fixed.T * training.weights @ fixed / DATA.t.sum(), np.eye(fixed.shape[1]), atol=1e-4
    )
    np.testing.assert_allclose(columns @ predictor.constant, 1, atol=1e-4)
    assert np.abs(predictor.transform[:, : predictor.n_fixed]).max() < 1e3


@pytest.mark.parametrize("x", [1000 + 1e-4 * DATA.x, DATA.x + 1e9, DATA.x + 3e10])
@pytest.mark.parametrize("right", ["s(x) + x * f", "s(x) + f / x", "s(x) + x * f + s(x, by=f)"])
def test_rounding_errors_are_not_mistaken_for_a_column(right, x):
    predictor = learn([f"y ~ {right}"], DATA.assign(x=x))[0].predictors[0]
    assert predictor.n_fixed == len(predictor.fixed_names) == 6


def test_standardised_coefficients():
    design, training = learn(["y ~ x + z"], DATA)
    raw = DATA[["x", "z"]].to_numpy()
    standard = np.column_stack([np.ones(len(raw)), (raw - raw.mean(axis=0)) / raw.std(axis=0)])
    predictor = design.predictors[0]
    np.testing.assert_allclose(
        standard @ predictor.standardised, dense(training.rows[0].matrix, predictor), atol=1e-10
    )


def test_a_model_without_a_constant_says_so():
    assert learn(["y ~ 0 + x"], DATA)[0].predictors[0].constant is None
    assert learn(["y ~ 0 + f"], DATA)[0].predictors[0].constant is not None


def test_a_factor_costs_one_non_zero_however_it_is_coded():
    training = learn(["y ~ C(g, Sum)"], DATA)[1]
    assert training.rows[0].matrix.values.shape == (len(DATA), 2)
