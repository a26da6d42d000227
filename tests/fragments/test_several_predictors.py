"""Several predictors in one Gaussian node, against dense algebra and Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import sample

import spvmp
from spvmp.families import Family, Gaussian, StudentT
from spvmp.inference.engine import infer


def test_the_rows_moments_and_cross_products_are_those_of_the_dense_matrices():
    data = sample().assign(y=lambda rows: 1e4 * rows.y)
    model = spvmp.model(["y ~ x + (z | g)", "sigma ~ z + (1 | g) + (1 | day)", "df ~ f"], data, "student_t")
    compiled, rng = model._compiled, np.random.default_rng(0)
    gaussian, layout = (
        infer(compiled.graph, integrated=False).state.q[compiled.node].gaussian,
        compiled.node.layout,
    )
    dense = np.zeros((3, len(data), layout.size))
    for place, rows in enumerate(model._rows.rows):
        matrix = compiled.stacking.embed(place, rows.matrix)
        dense[place, :, : layout.n_shared] = matrix.shared_columns(layout.transform)
        for factor, part in enumerate(matrix.groups):
            for row in np.flatnonzero(part.codes >= 0):
                layout.effects(dense[place, row], factor)[part.codes[row]] = part.values[row]
    means, covariances = compiled.data.moments(gaussian)
    assert_allclose(means, dense @ gaussian.mean, rtol=1e-8, atol=1e-9)
    weights = np.array([1e-4, -2, 0.7])
    for row in range(5):
        assert weights @ covariances[..., row] @ weights == pytest.approx(
            gaussian.variance_of(weights @ dense[:, row])
        )
    w, h = (
        rng.normal(size=(3, 3, len(data))) * np.outer(weights, weights)[..., None],
        rng.normal(size=(3, len(data))),
    )
    w, eta = w + w.swapaxes(0, 1), dense @ gaussian.mean
    quadratic = compiled.data.rows.cross_products(w, h).at(layout, gaussian.basis_mean)
    assert quadratic == pytest.approx((h * eta).sum() - np.einsum("kn,kln,ln->", eta, w, eta) / 2, rel=1e-9)


@pytest.mark.parametrize("sd", [0.05, 0.3])
def test_the_product_rule_agrees_with_the_gaussians_closed_form(sd):
    y, means = np.array([0.3, -1.0, 2.0]), np.array([[0.0, 0.5, 1.0], [0.1, -0.3, 0.4]])
    covariances = sd**2 * np.array([[1, -0.6], [-0.6, 0.8]])[:, :, None] * np.ones(3)
    arguments = y, means, covariances, {}, {"sigma": 1e-9}, True
    for found, exact in zip(
        Family.joint_expectations(Gaussian(), *arguments)[:3],
        Gaussian().joint_expectations(*arguments),
        strict=False,
    ):
        assert_allclose(found, exact, rtol=0.02, atol=0.01)


def test_three_predictors_in_any_order_agree_with_monte_carlo():
    rng, family = np.random.default_rng(0), StudentT()
    root, means = 0.25 * np.tril(rng.uniform(0.3, 1, (3, 3))), np.array([0.2, 1.5, -0.3])
    z = rng.normal(size=(3, 200_000))
    z = np.hstack([z, -z])
    eta, log_df, log_sigma = means[:, None] + root @ z
    logs = family.log_density(1.0, eta, {"df": np.exp(log_df), "sigma": np.exp(log_sigma)})
    scores, centred = np.linalg.solve(root.T, z), logs - logs.mean()
    found = family.joint_expectations(
        np.ones(1), means[:, None], (root @ root.T)[..., None], {}, {"df": 1, "sigma": 1}, False
    )
    assert found.value[0] == pytest.approx(logs.mean(), abs=0.002)
    assert_allclose(found.slope[:, 0], (scores * centred).mean(axis=1), atol=0.02)
    assert_allclose(found.w[..., 0], -(scores * centred) @ scores.T / len(logs), atol=0.15)
