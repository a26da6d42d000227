"""What a fit promises, whatever its family. A registered family with no entry in `CASES` fails."""

import pickle
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from families.cases import (
    CASES,
    COUNTED,
    TRIALS,
    fit,
    log_density,
    logistic_errors,
    simulate,
    true_parameters,
)

import spvmp
from spvmp import toolkit as tk
from spvmp.families import FAMILIES, linked, resolve

TERMS = "z + s(x, k=6) + (1 | g)"
OWN = [name for name, kind in FAMILIES.items() if kind.__module__.startswith("spvmp.")]
pytestmark = [
    pytest.mark.parametrize("name", dict.fromkeys([*OWN, *CASES])),
    # A flat fit is overdispersed, repeated rows seem to wiggle, and a few rows update only roughly.
    pytest.mark.filterwarnings(
        "error", "ignore:y is overdispersed", "ignore:The residuals still", "ignore:The update has"
    ),
]


@cache
def fitted(name):
    return fit(name, TERMS, simulate(name), method="mean_field")


def family_of(name):
    return linked(resolve(CASES[name].family or name), CASES[name].options.get("link"))


def unless_refused(name, promise):
    refused = promise in CASES[name].refuses
    return pytest.raises(spvmp.SpvmpError, match=family_of(name).name) if refused else nullcontext()


def observed(name, data):
    return data["y"] / (TRIALS if CASES[name].response == COUNTED else 1)


def test_log_density_and_its_slopes(name):
    case, data, family = CASES[name], simulate(name, 60), family_of(name)
    if family.categories or family.needs_all_rows:
        return  # their parameters are learned, and `test_loo_is_near_the_true_log_density` holds them to it
    y, eta = data["y"].to_numpy(float), data["eta"].to_numpy()
    given = {**case.truth, **({"trials": TRIALS} if case.response == COUNTED else {})}

    def reference(step=0.0, moved=None):
        truth = dict(case.truth)
        if moved:
            link = family.parameter(moved).link
            truth[moved] = link.inverse(link.apply(truth[moved]) + step)
        with np.errstate(all="ignore"):
            return log_density(case.law(eta + step * (moved is None), **truth), y)

    assert family.log_density(y, eta, given) == pytest.approx(reference(), abs=1e-8)
    for slope, moved in zip(family.terms(y, eta, given)[1:], [None, *family.parameters], strict=True):
        assert slope == pytest.approx((reference(1e-5, moved) - reference(-1e-5, moved)) / 2e-5, abs=1e-5)


def test_cdf_quantiles_moments_and_draws_match_simulation(name):
    case, family, rng = CASES[name], family_of(name), np.random.default_rng(1)
    if family.categories or family.needs_all_rows:
        return
    given, eta = (
        {**case.truth, **({"trials": TRIALS} if case.response == COUNTED else {})},
        np.full(8000, case.centre),
    )
    with unless_refused(name, "distribution"):
        points = family.quantile(np.array([0.1, 0.5, 0.9]), eta[:3], given)
        assert (family.cdf_below(points, eta[:3], given) <= np.array([0.1, 0.5, 0.9]) + 1e-9).all()
        assert (family.cdf(points, eta[:3], given) >= np.array([0.1, 0.5, 0.9]) - 1e-9).all()
        mean, variance = family.moments(eta[:1], given)
        for sample in case.law(eta, **case.truth).rvs(random_state=rng), family.draw(rng, eta, given):
            assert family.cdf(points, eta[:3], given) == pytest.approx(
                (sample[:, None] <= points).mean(0), abs=0.02
            )
            assert sample.mean() == pytest.approx(mean[0], abs=0.04 * variance[0] ** 0.5)
            assert sample.var() == pytest.approx(variance[0], rel=0.15)


def test_recovers_the_truth(name):
    found = fit(name, "z + sin(6.2832 * x) + cos(g^2)", simulate(name, 1500))
    table, truth = found.parameters(level=0.999), true_parameters(name)
    if name != "svm":  # whose score has no scale
        truth[next(each for each in table.index if each.endswith("z"))] = 0.5
    assert found.converged
    for key, value in truth.items():
        assert table.loc[key, "lower"] < value < table.loc[key, "upper"]


def test_prediction_intervals_and_residuals_suit_new_responses(name):
    new = simulate(name, 2000, seed=1)
    with unless_refused(name, "distribution"), unless_refused(name, "new time"):
        if not family_of(name).categories:
            rows, case = new[:2000:23], CASES[name]
            lower, upper = fitted(name).predict(rows, interval="prediction", level=0.8).to_numpy()[:, 2:].T
            many = case.law(np.tile(rows["eta"], 40), **case.truth).rvs(random_state=np.random.default_rng(0))
            y = observed(name, {"y": many.reshape(40, -1)})
            assert ((lower <= y) & (y <= upper)).mean() > 0.75
            assert ((lower < y) & (y < upper)).mean() < 0.85
        residuals = fitted(name).residuals(new)["residual"]
        assert residuals.quantile([0.1, 0.5, 0.9]).to_numpy() == pytest.approx([-1.28, 0, 1.28], abs=0.3)


def test_loo_is_near_the_true_log_density(name):
    case, data = CASES[name], simulate(name)
    with unless_refused(name, "score"):
        table = spvmp.compare({"right": fitted(name), "flat": fit(name, "1", data, method="mean_field")})
        with np.errstate(all="ignore"):
            truth = log_density(case.law(data["eta"].to_numpy(), **case.truth), data["y"].to_numpy()).sum()
        assert list(table.index) == ["right", "flat"]
        assert truth - 35 < table.loc["right", "elpd"] < truth + 3


def test_other_terms_with_weights_and_an_offset(name):
    data = simulate(name, 240).assign(w=np.arange(240) % 2 + 1)
    terms = "f + s(x, by=f, k=5) + offset(0.5 * z) + (1 | g)"
    weighted, repeated = (
        fit(name, terms, rows, weights=weights, method="mean_field")
        for rows, weights in ((data, "w"), (data.loc[data.index.repeat(data["w"])], None))
    )
    assert weighted.converged
    assert (
        abs(weighted.parameters()["mean"] - repeated.parameters()["mean"]) < 0.1 * repeated.parameters()["sd"]
    ).all()


def test_predictions_and_marginal_means_agree_with_draws(name):
    found, new = fitted(name), simulate(name, 4, seed=2)
    table, draws = found.predict(new), found.predict_draws(new, 6000, seed=1).reshape(6000, -1)
    ends = np.quantile(draws, [0.025, 0.975], axis=0).T
    assert (abs(table[["lower", "upper"]].to_numpy() - ends).max(axis=1) < 0.25 * table["sd"]).all()
    means = found.marginal_means(over=new)
    assert (abs(means["mean"] - draws.mean(axis=0).reshape(4, -1).mean(axis=0)) < 0.1 * means["sd"]).all()


def test_saving_and_pickling(name, tmp_path):
    original, new = fitted(name), simulate(name, 5)
    original.save(tmp_path / "fit.spvmp")
    loaded = spvmp.load(tmp_path / "fit.spvmp", functions={"log_density": logistic_errors})
    for copy in loaded, pickle.loads(pickle.dumps(original)):
        assert (copy.family, copy.link) == (original.family, original.link)
        pd.testing.assert_frame_equal(copy.predict(new), original.predict(new))


def test_update_is_near_a_refit(name):
    more = simulate(name, seed=3)
    with unless_refused(name, "rows in parts"):
        updated = fitted(name).update(more).parameters()
        refit = fit(name, TERMS, pd.concat([simulate(name), more]), method="mean_field").parameters()
        assert (abs(updated["mean"] - refit["mean"]) < refit["sd"]).all()


def test_dask_gives_the_same_fit(name):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = simulate(name, 120)
    with unless_refused(name, "rows in parts"), dask.config.set(scheduler="synchronous"):
        spread, local = (
            fit(name, "z", rows, method="mean_field") for rows in (dd.from_pandas(data, 2), data)
        )
        pd.testing.assert_frame_equal(spread.parameters(), local.parameters(), rtol=1e-3, atol=1e-3)


def test_its_fragment_in_the_toolkit(name):
    case, data, family = CASES[name], simulate(name, 1500), family_of(name)
    if family.categories:
        return
    theta, nodes = tk.Coefficients("theta", 1), {key: tk.Positive(key) for key in case.truth}
    with unless_refused(name, "toolkit"):
        likelihood = tk.Likelihood(
            case.family or name,
            theta,
            data["y"],
            data[["z"]],
            offset=data["eta"] - 0.5 * data["z"],
            trials=TRIALS if case.response == COUNTED else None,
            **case.options,
            **nodes,
        )
        priors = [
            tk.GaussianPrior(theta, 0, 100),
            *(tk.LogNormalPrior(each, 1, 3) for each in nodes.values()),
        ]
        assert tk.Graph([likelihood, *priors]).run()[theta].mean[0] == pytest.approx(0.5, abs=0.25)


def test_it_is_drawn(name):
    import matplotlib.pyplot as plt

    with unless_refused(name, "distribution"):
        plt.close(fitted(name).plot_diagnostics())
