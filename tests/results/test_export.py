import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import spvmp

arviz = pytest.importorskip("arviz")


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (["y ~ s(x) + f", "sigma ~ x"], "gaussian"),
        ("y ~ x + f", "student_t"),
        ("count ~ x + (1 | g)", "negative_binomial"),
    ],
)
def test_sampled_scores_agree_with_loo(waves, formula, family):
    fit = spvmp.fit(formula, waves[:200], family)
    logs = fit.to_arviz(2000, seed=0, log_likelihood=True).log_likelihood[fit.response].to_numpy()
    sampled = np.log(2000) - logsumexp(-logs, axis=(0, 1))
    assert fit.loo()["elpd"].sum() == pytest.approx(sampled.sum(), abs=1.5)


def test_arviz_gets_the_parameters_and_the_likelihood(sleep_fit):
    exported = sleep_fit.to_arviz(2000, seed=0, log_likelihood=True)
    table = sleep_fit.parameters()
    assert sorted(exported.posterior.data_vars) == sorted(table.index)  # ArviZ 0.18 sorts them
    assert float(exported.posterior["Days"].mean()) == pytest.approx(table.loc["Days", "mean"], abs=0.15)
    logs = exported.log_likelihood["Reaction"].to_numpy().reshape(2000, 180)
    # Importance sampling is another road to the leave-one-out scores.
    sampled = np.log(2000) - logsumexp(-logs, axis=0)
    assert np.median(np.abs(sampled - sleep_fit.loo()["elpd"])) < 0.01


def arviz_elpd(exported):
    scores = arviz.loo(exported)
    return scores.elpd if hasattr(scores, "elpd") else scores.elpd_loo


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("cbind(wins, losses)", "logistic")])
def test_arviz_scores_a_weighted_fit_as_the_rows_written_out(waves, response, family):
    weights = np.arange(80) % 4
    fit = spvmp.fit(f"{response} ~ s(x, k=6) + f", waves[:80], family, weights=weights)
    exported, ours = fit.to_arviz(2000, seed=0, log_likelihood=True), fit.loo()
    assert arviz_elpd(exported) == pytest.approx(ours["elpd"] @ ours["weight"], abs=1)
    written_out = np.repeat(waves["y" if family == "gaussian" else "wins"][:80], weights)
    assert np.array_equal(exported.observed_data[fit.response], written_out)


@pytest.mark.filterwarnings("ignore:.*weights")
@pytest.mark.parametrize("weight", [0.5, 1e6])
def test_weights_that_cannot_be_written_out_are_warned_of(line, weight):
    fit = spvmp.fit("y ~ x", line, weights=np.full(20, weight))
    with pytest.warns(spvmp.SpvmpWarning, match="ArviZ has no weights"):
        assert fit.to_arviz(100, log_likelihood=True).log_likelihood["y"].shape == (4, 25, 20)


def test_new_responses_have_their_closed_form(line, line_fit):
    new = line_fit.to_arviz(20_000, seed=0).posterior_predictive["y"].to_numpy().reshape(-1, 20)
    columns = np.column_stack([np.ones(20), line["x"]])
    hat = columns @ np.linalg.pinv(columns)
    fitted = hat @ line["y"]
    scale = np.sqrt(np.sum((line["y"] - fitted) ** 2) / 17 * (1 + hat.diagonal()))
    assert max(stats.kstest(each, stats.t(17).cdf).statistic for each in ((new - fitted) / scale).T) < 0.02


def test_new_responses_are_paired_with_the_likelihood():
    """Each draw's probability of success can be read from its likelihood."""
    fit = spvmp.fit("y ~ 1", {"y": [1, 0, 1, 0, 1, 1]}, "logistic")
    exported = fit.to_arviz(8000, seed=0, log_likelihood=True)
    chances = np.exp(exported.log_likelihood["y"].to_numpy()[..., 0]).ravel()
    shares = exported.posterior_predictive["y"].to_numpy().mean(axis=-1).ravel()
    assert np.polyfit(chances, shares, 1) == pytest.approx([1, 0], abs=0.05)


def test_discrete_responses_are_integers(count_fit):
    exported = count_fit.to_arviz(20, seed=0)
    assert exported.observed_data["count"].dtype == exported.posterior_predictive["count"].dtype == np.int64


def test_a_quantiles_likelihood_is_warned_of(waves):
    fit = spvmp.fit("y ~ x", waves, spvmp.Quantile(0.8))
    with pytest.warns(spvmp.SpvmpWarning, match="fitted by a loss"):
        new = fit.to_arviz(100, seed=0, log_likelihood=True).posterior_predictive["y"].to_numpy()
    assert np.mean(new < fit.predict()["mean"].to_numpy()) == pytest.approx(0.8, abs=0.02)


def test_new_responses_are_left_out_when_large_or_without_rows(sleep, sleep_fit):
    assert not hasattr(sleep_fit.to_arviz(40_000), "posterior_predictive")
    assert not hasattr(sleep_fit.update(sleep[:10]).to_arviz(100), "posterior_predictive")


def test_the_predictive_plot_is_drawn(line_fit):
    from matplotlib import pyplot

    before = set(pyplot.get_fignums())
    plot = arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist
    plot(line_fit.to_arviz(20, seed=0))
    (number,) = set(pyplot.get_fignums()) - before
    assert len(pyplot.figure(number).axes[0].lines) > 20
    pyplot.close(number)
