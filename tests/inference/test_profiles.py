"""Profiles, on densities that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from spvmp.inference.hyperparameters.profiles import Profile, axes_of, profile_along
from spvmp.inference.options import DEFAULTS, ProfileGrid
from spvmp.inference.vmp.graph import State
from spvmp.inference.vmp.quasi_newton import Point

SCORES = np.array([-2.5, -1.0, 0.0, 1.0, 2.5])
# The log of a gamma variable is skewed, as the log of a variance is.
SKEWED = stats.loggamma(3, loc=-np.log(3))


def test_the_axes_are_lapacks_pivoted_cholesky_factor():
    root = np.random.default_rng(0).normal(size=(4, 4))
    covariance = root @ root.T
    factor, pivots, *_ = linalg.lapack.dpstrf(covariance, lower=1)
    axes, order = axes_of(covariance), pivots - 1
    assert_allclose(np.array([a.sd * a.direction[order] for a in axes]).T, np.tril(factor), atol=1e-12)
    for done, axis in enumerate(axes[:-1], 1):
        rest = np.ix_(order[done:], order[done:])
        assert_allclose(axis.later[rest], np.linalg.inv(np.linalg.inv(covariance)[rest]))


@pytest.mark.parametrize(
    ("exact", "knots"),
    [(stats.norm(0.3, 1), np.array([-5, -2.5, -1, 0, 2, 5.0])), (SKEWED, np.linspace(-4, 2, 13))],
    ids=["normal", "skewed"],
)
def test_a_profile_has_the_quantiles_of_its_density(exact, knots):
    profile = Profile(knots, exact.logpdf(knots) + 7, knots[:, None] * [1, -2], DEFAULTS.profiles)
    quantiles = exact.ppf(special.ndtr(SCORES))
    assert_allclose(profile.distance(SCORES), quantiles, atol=0.01)
    assert np.ptp(profile.log_density(quantiles) - exact.logpdf(quantiles)) < 0.02
    assert_allclose(profile.displacement(np.array([-9, 0.7, 9])), [[-9, 18], [0.7, -1.4], [9, -18]])


class Banana:
    """A log posterior: a is `SKEWED`, and b given a is normal about a² / 4. Nothing lies past `edge`."""

    holding, options, SD = True, DEFAULTS, 0.2

    def __init__(self, edge=np.inf):
        self.edge = edge

    def held_at(self, psi, near):
        a, b = psi
        value = SKEWED.logpdf(a) + stats.norm.logpdf(b, a**2 / 4, self.SD)
        return None if a > self.edge else State({}, {}, float(value))

    def point(self, psi, state):
        a, b = psi
        pull = (b - a**2 / 4) / self.SD**2
        return state and Point(psi, np.array([3 - 3 * np.exp(a) + pull * a / 2, -pull]), state)

    def at(self, psi, near):
        return self.point(psi, self.held_at(psi, near))

    def profiled(self):
        axis, visits = axes_of(np.diag([1 / 3, self.SD**2]))[0], []
        mode = self.at(np.zeros(2), None)
        profile = profile_along(
            self, mode, axis, ProfileGrid(0.7, 9.0), lambda psi: psi, lambda *visit: visits.append(visit)
        )
        return profile, visits


def test_a_profile_follows_a_curved_ridge_and_finds_the_marginal():
    profile, visits = Banana().profiled()
    assert_allclose(profile.distance(SCORES), SKEWED.ppf(special.ndtr(SCORES)), atol=0.01)
    assert_allclose(profile.displacements, np.column_stack([profile.knots, profile.knots**2 / 4]), atol=1e-9)
    places, log_weights = np.transpose([(point.psi[0], log_weight) for _, point, log_weight in visits])
    moments = special.softmax(log_weights) @ np.column_stack([places, places**2])
    assert_allclose(moments, [SKEWED.moment(1), SKEWED.moment(2)], atol=0.002)


def test_a_profile_ends_where_the_density_does():
    profile, visits = Banana(edge=1.0).profiled()
    assert max(point.psi[0] for _, point, _ in visits) < 1
    truncated = SKEWED.ppf(special.ndtr(SCORES) * SKEWED.cdf(1.0))
    assert_allclose(profile.distance(SCORES), truncated, atol=0.1)
