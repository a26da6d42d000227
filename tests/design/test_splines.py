import numpy as np
import pytest
from samples import dense, sample
from scipy.interpolate import BSpline, RBFInterpolator

from spvmp.design import learn
from spvmp.linalg.sparse import bsplines

DATA = sample()
BREAKS = np.array([0, 0.05, 0.3, 0.35, 0.7, 1])


def roughness(spline, breaks):
    """The integrals of products of second derivatives, by Gauss-Legendre quadrature on each interval."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(breaks)[:, None] / 2
    second = spline((breaks[:-1, None] + halves * (1 + nodes)).ravel(), 2)
    return second.T * (halves * weights).ravel() @ second


def columns(design, data):
    return dense(design.rows(data, quiet=True).rows[0].matrix, design.predictors[0])


@pytest.mark.parametrize("breaks", [BREAKS, np.array([0.0, 1.0]), np.append(0, np.logspace(-4, 0, 12))])
def test_the_penalty_is_the_integrated_squared_second_derivative(breaks):
    spline = BSpline(bsplines.clamped(breaks), bsplines.osullivan(breaks), 3)
    np.testing.assert_allclose(roughness(spline, breaks), np.eye(len(breaks)), atol=1e-6)


def test_the_cyclic_penalty_is_too():
    knots, wiggles = np.arange(-3, 11) / 7, bsplines.periodic(7)
    spline = BSpline(knots, wiggles[np.arange(10) % 7], 3)
    np.testing.assert_allclose(roughness(spline, knots[3:-3]), np.eye(6), atol=1e-10)


def test_z_is_wand_and_ormerods_up_to_rotation():
    penalty = roughness(BSpline(bsplines.clamped(BREAKS), np.eye(8), 3), BREAKS)
    z = bsplines.osullivan(BREAKS)
    np.testing.assert_allclose(z @ z.T, np.linalg.pinv(penalty, 1e-12), atol=1e-12)


@pytest.mark.parametrize("count", [201, 30_001], ids=["numpy", "compiled"])
def test_rows_are_scipys_continued_straight(count):
    x, knots = np.linspace(-0.5, 1.5, count), bsplines.clamped(BREAKS)
    places, values = bsplines.evaluate(x, BREAKS, bsplines.pieces(knots))
    spline, inside = BSpline(knots, np.arange(8.0) ** 2 % 5, 3), np.clip(x, 0, 1)
    expected = spline(inside) + (x - inside) * spline(inside, 1)
    np.testing.assert_allclose((values * spline.c[places]).sum(axis=1), expected, atol=1e-10)


def test_knots_are_quantiles_of_the_distinct_values():
    x = DATA.x.round(1)
    design, training = learn(["y ~ s(x, k=12)"], DATA.assign(x=x))
    expected = np.quantile(np.unique(x), np.linspace(0, 1, 10))
    np.testing.assert_allclose(design.bases[0].shared.smooths[0].margins[0].breaks, expected)
    assert training.rows[0].matrix.values.shape[1] == 1 + 4


def breaks_of(x):
    design, _ = learn(["y ~ s(x)"], {"x": x, "y": x})
    return design.bases[0].shared.smooths[0].margins[0].breaks


@pytest.mark.parametrize(
    "make",
    [
        lambda rng, n: rng.normal(size=n),
        lambda rng, n: rng.lognormal(0, 1.5, n),
        lambda rng, n: np.arange(n) + 1.7e9,
        lambda rng, n: rng.exponential(size=n) * (rng.uniform(size=n) < 0.4),
        lambda rng, n: rng.normal(size=n).round(2),
    ],
    ids=["normal", "skewed", "regular", "mostly zero", "rounded"],
)
def test_very_many_values_have_nearly_those_knots(make):
    x = make(np.random.default_rng(0), 800_000)
    breaks, distinct = breaks_of(x), np.unique(x)
    assert (breaks[0], breaks[-1]) == (x.min(), x.max())
    np.testing.assert_allclose(
        distinct.searchsorted(breaks) / len(distinct), np.linspace(0, 1, 18), atol=0.004
    )
    np.testing.assert_allclose((breaks_of(7.3 * x[::-1] + 40) - 40) / 7.3, breaks, atol=2e-4 * x.std())


@pytest.mark.parametrize(
    "right",
    [
        "s(x)",
        "f + s(x, by=f)",
        "s(x, bs='cc')",
        "s(x, z)",
        "s(x, z, t)",
        "te(x, z)",
        "te(x, z, t, d=c(2, 1))",
    ],
)
def test_curves_are_centred_and_penalties_have_mean_square_one(right):
    design, training = learn([f"y ~ {right}"], DATA, weights="t")
    predictor = design.predictors[0]
    for smooth in predictor.smooths:
        weights = DATA.t.to_numpy() * design.multiplier(smooth, DATA)
        own = dense(design.contribution(smooth, DATA), predictor)
        np.testing.assert_allclose(weights @ own, 0, atol=1e-8)
        for penalty in smooth.penalties:
            wiggles = dense(training.rows[0].matrix, predictor)[:, penalty.columns]
            assert np.average((wiggles**2).sum(axis=1), weights=weights) == pytest.approx(1)


def test_a_cyclic_curve_repeats():
    design, _ = learn(["y ~ s(x, bs='cc', period=2 * pi)"], DATA)
    x = np.linspace(-3, 20, 50)
    np.testing.assert_allclose(columns(design, {"x": x}), columns(design, {"x": x + 2 * np.pi}), atol=1e-10)


def test_a_stated_range_has_knots_and_no_warning():
    design, _ = learn(["y ~ s(x, k=12, range=(0, 20))"], DATA)
    basis = design.bases[0].shared.smooths[0]
    np.testing.assert_allclose(basis.margins[0].breaks, np.linspace(0, 20, 10), atol=1)
    np.testing.assert_array_equal(basis.margins[0].extent, [[0, 20]])


def test_a_thin_plate_with_a_knot_at_each_point_smooths_as_scipys_does():
    data = DATA.head(25).assign(z=DATA.z * 2)
    design, _ = learn(["y ~ s(x, z, k=25)"], data)
    plate = design.bases[0].shared.smooths[0].margins[0]
    points = (plate.bounds[:, 0] + plate.knots * np.ptp(plate.bounds, axis=1).max()).T
    rows = plate.rows(*points)[1]
    ridge = np.diag(np.arange(25) >= 3) * 0.01
    fitted = rows @ np.linalg.solve(rows.T @ rows + ridge, rows.T @ data.y)
    np.testing.assert_allclose(
        fitted, RBFInterpolator(plate.knots, data.y, smoothing=0.01)(plate.knots), atol=1e-8
    )


def test_a_tensor_has_a_penalty_for_each_block():
    names = {}
    for kind in "te", "ti":
        (smooth,) = learn([f"y ~ {kind}(x, z)"], DATA)[0].predictors[0].smooths
        names[kind] = smooth.n_linear, {penalty.name[len(smooth.name) :] for penalty in smooth.penalties}
    assert names["ti"] == (1, {"[s(x):z]", "[x:s(z)]", "[s(x):s(z)]"})
    assert names["te"] == (3, names["ti"][1] | {"[s(x)]", "[s(z)]"})


def test_group_curves_are_a_line_and_the_standard_z():
    design, training = learn(["y ~ (s(x, k=8) | g)"], DATA)
    line, curve = design.predictors[0].factors[0].blocks
    assert (line.names, line.spline, curve.spline) == (("Intercept", "x"), False, True)
    breaks = np.quantile(DATA.x, np.linspace(0, 1, 6))
    basis = BSpline(bsplines.clamped(breaks), np.eye(8), 3)
    covariance = basis(DATA.x) @ np.linalg.pinv(roughness(basis, breaks), 1e-12) @ basis(DATA.x).T
    z = training.rows[0].matrix.groups[0].values[:, curve.columns]
    np.testing.assert_allclose(z @ z.T, covariance / covariance.diagonal().mean(), atol=1e-8)
