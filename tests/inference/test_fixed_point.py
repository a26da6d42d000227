"""The iteration of non-conjugate messages, against a general optimiser on the same bound."""

import numpy as np
import pytest
from graphs import FIXED_SD, model, node
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from spvmp.inference.options import DEFAULTS
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.fixed_point import DampedFixedPoint

X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
# With few events, whole steps of the plain iteration overshoot.
CASES = {
    "counts": ("poisson", [0, 1, 0, 2, 1, 3, 2, 5, 4, 9, 7, 12]),
    "one count": ("poisson", [0] * 11 + [1]),
    "no counts": ("poisson", [0] * 12),
    "binary": ("logistic", [0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1]),
    "separated": ("logistic", [0] * 6 + [1] * 6),
}


def best_normal(family, y):
    """The mean, covariance and bound of the normal posterior with the highest bound."""
    grid = np.linspace(-8, 8, 801)

    def unpack(free):
        root = np.array([[np.exp(free[2]), 0], [free[3], np.exp(free[4])]])
        return free[:2], root @ root.T

    def loss(free):
        mean, covariance = unpack(free)
        centres, variances = X @ mean, ((X @ covariance) * X).sum(axis=1)
        if family == "poisson":
            cumulants = np.exp(centres + variances / 2) + special.gammaln(y + 1)
        else:
            etas = centres[:, None] + np.sqrt(variances)[:, None] * grid
            cumulants = np.logaddexp(0, etas) @ special.softmax(stats.norm.logpdf(grid))
        spread = (mean @ mean + covariance.trace()) / FIXED_SD**2
        divergence = spread / 2 - 1 + 2 * np.log(FIXED_SD) - free[2] - free[4]
        return divergence + cumulants.sum() - y @ centres

    found = optimize.minimize(loss, np.zeros(5))
    return *unpack(found.x), -found.fun


def started(family, y, most_passes=200):
    # The classic Poisson fragment has the exact bound. The default one tames the rate's upper tail.
    graph = model(family, np.array(y, float), X, classic=family == "poisson")
    ascent, first = CoordinateAscent(graph, DEFAULTS), graph.start()
    return graph, DampedFixedPoint(ascent, most_passes), ascent.relax(first.q, first.held)


@pytest.mark.parametrize(("family", "y"), CASES.values(), ids=CASES)
def test_the_fixed_point_is_the_best_normal_posterior(family, y):
    (graph, fixed_point, start), bounds = started(family, y), []
    with np.errstate(all="ignore"):
        state, left = fixed_point.run(start, 1e-9, bounds.append)
        mean, covariance, bound = best_normal(family, np.array(y))
    ours, sds = state.q[node(graph, "theta")].gaussian, np.sqrt(covariance.diagonal())
    assert left <= 1e-9
    assert state.bound == pytest.approx(bound, abs=1e-3)
    assert_allclose((ours.mean - mean) / sds, 0, atol=0.005)
    assert_allclose((ours.root_covariance - covariance) / np.outer(sds, sds), 0, atol=0.005)
    assert np.diff(bounds).min() > -0.1


def test_it_converges_where_the_plain_iteration_does_not():
    graph, fixed_point, start = started(*CASES["no counts"])
    plain = start
    with np.errstate(all="ignore"):
        state, _ = fixed_point.run(start, 1e-9)
        for _ in range(fixed_point.passes):
            fresh = graph.refresh(plain)
            plain = fixed_point.ascent.relax(fresh.q, fresh.held)
    assert fixed_point.passes < 60
    assert not fresh.bound > state.bound - 0.1


def test_giving_up_reports_what_is_left_and_a_true_bound():
    family, y = CASES["one count"]
    graph, fixed_point, start = started(family, y, most_passes=1)
    with np.errstate(all="ignore"):
        state, left = fixed_point.run(start, 1e-9)
        assert state.bound < best_normal(family, np.array(y))[2]
    assert left > 1e-3
    assert fixed_point.passes == 2
    assert state.bound == pytest.approx(graph.refresh(state).bound)


def test_a_start_without_a_finite_bound_is_refused(monkeypatch):
    graph, fixed_point, start = started(*CASES["counts"])
    monkeypatch.setattr(graph, "bound", lambda *_: np.nan)
    with pytest.raises(LinAlgError):
        fixed_point.run(start, 1e-9)
