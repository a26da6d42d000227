"""A kind of term that is registered from outside the package, against its exact posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_walk import RandomWalk
from scipy import special, stats

import spvmp
from spvmp import SpvmpError
from spvmp.design import learn
from spvmp.design.terms import Penalised, register, restore
from spvmp.linalg.precision import Dense

K = 12
FORMULA = f"y ~ z + rw(t, k={K})"
STEPS = np.diff(np.eye(K), axis=0)


@pytest.fixture(scope="module")
def data():
    rng, count = np.random.default_rng(0), 120
    t = np.concatenate([[0, K - 1], rng.uniform(0, K - 1, count - 2)])
    frame = pd.DataFrame({"t": t, "z": rng.normal(size=count), "f": rng.choice(["a", "b"], count)})
    level = hats(t) @ rng.normal(0, 0.6, K).cumsum()
    return frame.assign(y=rng.normal(level + 0.5 * frame.z, 0.6), n=rng.poisson(np.exp(1 + level / 2)))


@pytest.fixture(scope="module")
def fit(data):
    return spvmp.fit(FORMULA, data, priors="diffuse")


def hats(t):
    return np.maximum(1 - np.abs(np.asarray(t)[:, None] - np.arange(K)), 0)


def columns(rows):
    return np.column_stack([hats(rows.t), rows.z])


class Exact:
    """The walk's levels and the slope, on a grid of the noise's and the steps' sds, both with flat priors."""

    def __init__(self, data):
        grid = np.meshgrid(np.geomspace(0.35, 1, 40), np.geomspace(0.05, 4, 60))
        self.sigma, self.tau = (each.ravel() for each in grid)
        self.x, self.y = x, y = columns(data), data.y.to_numpy()
        prior = np.pad(STEPS.T @ STEPS, (0, 1)) / self.tau[:, None, None] ** 2
        self.covariances = np.linalg.inv(x.T @ x / self.sigma[:, None, None] ** 2 + prior)
        self.means = self.covariances @ (x.T @ y) / self.sigma[:, None] ** 2
        squares = (y @ y - self.means @ (x.T @ y)) / self.sigma**2
        scales = (len(y) - 1) * np.log(self.sigma) + (K - 2) * np.log(self.tau)
        self.weights = special.softmax((np.linalg.slogdet(self.covariances)[1] - squares) / 2 - scales)

    def given_sds(self, rows):
        return self.means @ rows.T, np.einsum("ij,gjk,ik->gi", rows, self.covariances, rows)

    def check(self, table, rows):
        means, variances = self.given_sds(rows)
        mean = self.weights @ means
        sd = np.sqrt(self.weights @ (variances + (means - mean) ** 2))
        assert_allclose((table["mean"] - mean) / sd, 0, atol=0.03)
        assert_allclose(table["sd"], sd, rtol=0.02)


@pytest.fixture(scope="module")
def exact(data):
    return Exact(data)


def test_predictions_and_curves(fit, data, exact):
    exact.check(fit.predict(data), columns(data))
    curve = fit.curve("t", at={"z": 1.0})
    exact.check(curve, columns(curve.assign(z=1.0)))
    term = fit.term("rw(t)")
    exact.check(term, np.pad(hats(term.t) - hats(data.t).mean(axis=0), ((0, 0), (0, 1))))
    slopes = fit.curve("t", at={"t": np.arange(K - 1) + 0.5}, derivative=1)
    exact.check(slopes, np.pad(STEPS, ((0, 0), (0, 1))))
    with pytest.warns(spvmp.SpvmpWarning, match="continued at its last level"):
        exact.check(fit.predict({"t": [20.0], "z": [0.0]}), np.eye(K + 1)[[K - 1]])


def test_degrees_of_freedom(fit, exact):
    """The trace of the hat matrix at the mode, less the intercept and the slope."""
    mode = exact.weights.argmax()
    trace = exact.given_sds(exact.x)[1][mode].sum() / exact.sigma[mode] ** 2
    assert fit.terms().loc["rw(t)", "edf"] == pytest.approx(trace - 2, abs=0.15)


def test_scores(fit, exact):
    means, variances = exact.given_sds(exact.x)
    unexplained = 1 - variances / exact.sigma[:, None] ** 2
    densities = stats.norm.pdf(
        (exact.y - means) / unexplained, 0, exact.sigma[:, None] / np.sqrt(unexplained)
    )
    # An outlier's score rests on the tail of sigma, where the fit has few points.
    assert_allclose(fit.loo()["elpd"], -np.log(exact.weights @ (1 / densities)), rtol=0.015)


def test_an_update(data, exact):
    updated = spvmp.fit(FORMULA, data[:60], priors="diffuse").update(data[60:])
    exact.check(updated.predict(data), columns(data))
    term = updated.term("rw(t)")
    exact.check(term, np.pad(hats(term.t) - hats(data.t).mean(axis=0), ((0, 0), (0, 1))))


def test_a_saved_fit_keeps_the_term_and_its_precision(data, exact, tmp_path):
    spvmp.fit(FORMULA, data[:60], priors="diffuse").save(tmp_path / "fit.spvmp")
    exact.check(spvmp.load(tmp_path / "fit.spvmp").update(data[60:]).predict(data), columns(data))


def test_a_dask_frame(data, exact):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        found = spvmp.fit(FORMULA, frames.from_pandas(data, npartitions=3), priors="diffuse")
    exact.check(found.predict(data), columns(data))


def test_the_plot_draws_the_term(fit):
    from matplotlib import pyplot

    figure, term = fit.plot(), fit.term("rw(t)")
    lines = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    pyplot.close(figure)
    assert any(each.shape == (len(term), 2) and np.allclose(each, term[["t", "mean"]]) for each in lines)


@register("whitened_walk", options=("k",))
@dataclass(frozen=True)
class WhitenedWalk(RandomWalk):
    """The same prior, written as independent steps."""

    def parts(self):
        return super().parts()._replace(penalised={"": Penalised(np.tri(self.size, self.size - 1, -1))})


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ f + s(t, bs='{}', by=f)", "gaussian"),
        ("y ~ s(t, bs='{}', by=z)", "gaussian"),
        ("y ~ te(t, z, bs=c('{}', 'os'), k=4)", "gaussian"),
        ("n ~ s(t, bs='{}')", "poisson"),
    ],
)
def test_a_precision_and_its_whitened_basis_are_one_model(data, formula, family):
    first, second = (spvmp.fit(formula.format(kind), data, family) for kind in ("rw", "whitened_walk"))
    assert_allclose(first.predict(), second.predict(), rtol=1e-3, atol=1e-3)
    assert_allclose(first.terms()["edf"], second.terms()["edf"], rtol=1e-3)
    assert_allclose(first.loo()["elpd"], second.loo()["elpd"], rtol=1e-3)
    assert_allclose(first.elbo[-1], second.elbo[-1], rtol=1e-5)


@register("halves")
@dataclass(frozen=True)
class Halves(RandomWalk):
    """Early and late steps, with a variance each."""

    def parts(self):
        early, late = np.split(np.tri(self.size, self.size - 1, -1), [4], axis=1)
        blocks = {"[early]": Penalised(early), "[late]": Penalised(late, Dense(np.eye(5) + 1))}
        return super().parts()._replace(penalised=blocks)


def test_each_penalised_block_has_a_variance_and_a_mean_square_of_one(data):
    design, training = learn(["y ~ s(t, bs='halves')"], data)
    (predictor,), rows = design.predictors, training.rows[0].matrix
    matrix = np.einsum("ij,ijk->ik", rows.values, predictor.transform[rows.columns])
    early, late = predictor.smooths[0].penalties
    assert (early.name, late.name) == ("s(t)[early]", "s(t)[late]")
    for penalty, precision in (early, np.eye(4)), (late, np.eye(5) + 1):
        own = matrix[:, penalty.columns]
        assert np.trace(own @ np.linalg.solve(precision, own.T)) == pytest.approx(len(data))


@pytest.mark.parametrize("term", ["rw(t)", "s(t)", "s(t, bs='cc', period=4)", "s(t, z)"])
def test_a_basis_is_restored_from_plain_data(data, term):
    (basis,) = learn([f"y ~ {term}"], data)[0].bases[0].shared.smooths[0].margins
    state = basis.state()
    assert all(isinstance(each, np.ndarray | int | float | str) for each in state.values())
    inputs = data[["t", "z"]].to_numpy().T[: len(basis.arguments)]
    assert_allclose(restore(basis.kind, basis.arguments, state).rows(*inputs), basis.rows(*inputs))


@register("leaky")
@dataclass(frozen=True)
class Leaky(RandomWalk):
    """Second differences leave a line free, and this kind does not list it."""

    def parts(self):
        bends = np.diff(np.eye(self.size), 2, axis=0)
        return super().parts()._replace(penalised={"": Penalised(np.eye(self.size), Dense(bends.T @ bends))})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("rw(t, period=3)", "no option period"),
        ("rw(t, bs='cc')", "no option bs"),
        ("s(t, bs='halves', k=5)", "no option k"),
        ("te(t, z, bs=c('rw', 'os'), range=[(0, 11), (-3, 3)])", "kind rw has no range"),
        ("rw(t, z)", "number of variables in rw must be 1"),
        ("rw(t):z", "can only be added"),
        ("(rw(t) | f)", "cannot be of the kind rw"),
        ("s(t, bs='leaky')", "leaves a function unpenalised"),
    ],
)
def test_what_cannot_work_is_refused(data, term, message):
    with pytest.raises(SpvmpError, match=message):
        learn([f"y ~ {term}"], data)


def test_names_are_not_shared():
    for name in "rw", "te":
        with pytest.raises(SpvmpError, match="is taken"):
            register(name)(Leaky)
    with pytest.raises(SpvmpError, match="Import the module that registers it"):
        restore("absent", (), {})
