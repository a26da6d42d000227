import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from samples import dense, sample

from spvmp.design import learn

DATA = sample().assign(k=lambda d: d.g % 2, flag=lambda d: d.day > 4)
LIBRARIES = patsy.EvalEnvironment([{"np": np, "pd": pd}])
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


PATSY_ONLY = [
    "C(f, Treatment(1)) + C(h, Treatment(reference=-1)) + C(day, Treatment())",
    "C(I(day + 5), Treatment(2)) + C(g, Treatment(3))",
    "C(f, Sum(omit='a')) + C(day, Sum(1))",
    "C(f, Sum(omit=-2)) * x",
    "C(f, contrast=Poly(scores=[1, 2, 10]))",
    "C(f, [[1, 2], [3, 5], [5, 6]])",
    "0 + C(f, [[1], [2], [-4]])",
    "C(day, levels=range(9, -1, -1))",
    "np.clip(x, 2, None) + np.clip(z, None, 0) + np.clip(t, a_min=1, a_max=np.inf)",
    "np.isin(f, ['a', 'c']) + np.isin(day, [1, 2], invert=True) + np.isin(g, range(4))",
    "np.where(x > 4, 'hi', 'lo') + np.where(z > 0, f, 'other') + np.where(h == 'u', t, 0)",
    "np.select([x < 3, x < 6], ['low', 'mid'], 'top') + np.select([z < 0, z < 1], [x, t])",
    "np.digitize(x, [3, 5]) + C(np.digitize(z, bins=np.linspace(-1, 1, 3), right=True))",
    "np.round(x, decimals=1) + np.rint(z) + np.divide(x, t) + np.fmax(z, 0.5) + np.heaviside(z, 0.5)",
    "np.greater(x, 3) + np.equal(f, 'a') + np.logical_not(z > 0) + np.isclose(day, 2)",
    "np.interp(x, [0, 4, 9], [0, 1, 0]) + np.polyval([1, 0, 2], z)",
    "I(x > np.quantile(x, 0.3)) + I(z > np.percentile(z, 80)) + I(t / np.std(t, ddof=1))",
    "I(x - np.nanmean(x)) + I(t / np.amax(t)) + np.around(z, 1) + np.float64(day > 3)",
    "pd.cut(x, [-np.inf, 3, 6, np.inf]) + pd.cut(z, 3) + pd.qcut(t, 4)",
]


def user_columns(right):
    """The columns that the reported coefficients multiply."""
    design, training = learn([f"y ~ {right}"], DATA)
    predictor = design.predictors[0]
    matrix = dense(training.rows[0].matrix, predictor) @ np.linalg.inv(predictor.fixed_map)
    return list(predictor.fixed_names), matrix


@pytest.mark.parametrize("right", [*SHARED, *PATSY_ONLY])
def test_columns_are_patsys(right):
    ours, theirs = user_columns(right)[1], np.asarray(patsy.dmatrix(right, DATA, eval_env=LIBRARIES))
    assert ours.shape == theirs.shape
    # patsy orders its terms differently.
    assert np.abs(ours[:, :, None] - theirs[:, None, :]).max(axis=0).min(axis=0).max() < 1e-9


@pytest.mark.parametrize("right", PATSY_ONLY[:4])
def test_contrasts_have_patsys_names(right):
    names = patsy.dmatrix(right, DATA).design_info.column_names
    assert sorted(user_columns(right)[0]) == sorted(names)


@pytest.mark.parametrize(
    ("written", "kept"),
    [
        ("C(f, contr.treatment(3, base=2))", "ac"),
        ("relevel(f, ref=2)", "ac"),
        ("C(f, contr.SAS(3))", "ab"),
        ("C(f, contr.treatment(3))", "bc"),
    ],
)
def test_r_counts_levels_from_one(written, kept):
    assert user_columns(written)[0][1:] == [f"{written}[T.{level}]" for level in kept]


FORMULAIC_ONLY = [
    "C(f, contr.SAS) + C(day, contr.treatment(base=3))",
    "C(f, contr.helmert(reverse=False, scale=True)) + C(day, contr.diff(backward=False))",
]


@pytest.mark.parametrize(
    "right", [*SHARED, *FORMULAIC_ONLY, "poly(x, 3):h", "poly(x, 2, raw=True)", "scale(x)", "Q('x')"]
)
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
