"""The ordinal and categorical families, against exact posteriors, R and their simpler cases."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import spvmp
from spvmp import toolkit as tk
from spvmp.families import Categorical, Ordinal
from spvmp.families.links import LINKS

CDFS = {"logit": stats.logistic.cdf, "probit": stats.norm.cdf, "cloglog": stats.gumbel_l.cdf}
FAMILIES = ["ordinal", "categorical"]


def ratings(rows=300, cuts=(-1, 0.3, 1.5), seed=3):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=rows), rng.integers(15, size=rows)
    latent = 0.8 * x + 0.7 * np.cos(g**2) + rng.logistic(size=rows)
    return pd.DataFrame({"x": x, "g": g, "y": np.digitize(latent, cuts)})


def cumulative(link, thresholds, eta):
    below = CDFS[link](thresholds - eta)
    return np.diff(below, prepend=0, append=1, axis=-1)


@pytest.mark.parametrize("link", [*CDFS, None])
def test_densities_and_slopes(link):
    family = (Ordinal().with_link(LINKS[link]) if link else Categorical()).with_outcomes("abcd", np.ones(4))
    y, point = np.arange(4.0), np.array([0.7, 1.9, 3.6])

    def exact(p):
        return np.log(cumulative(link, np.array([0, *p[1:]]), p[0]) if link else softmax([0, *p]))

    value, *slopes = family.terms(
        y, np.full(4, point[0]), dict(zip(family.parameters, point[1:], strict=True))
    )
    assert value == pytest.approx(exact(point), abs=1e-3)
    for slope, step in zip(slopes, 1e-6 * np.eye(3), strict=True):
        assert slope == pytest.approx((exact(point + step) - exact(point - step)) / 2e-6, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("link", [*CDFS, None])
def test_the_posterior_is_that_of_importance_sampling(link):
    data = ratings(150, (-0.5, 1))
    fit = spvmp.fit("y ~ x", data, "ordinal" if link else "categorical", link=link, priors="diffuse")
    table, x = fit.parameters(), data["x"].to_numpy()[:, None, None]
    proposal = stats.multivariate_t(table["mean"], 1.5 * np.diag(table["sd"] ** 2), df=8, seed=0)
    draws = proposal.rvs(30_000)
    if link:
        chances = cumulative(link, draws[:, :2], draws[:, 2:] * x)
    else:
        chances = softmax(np.pad(draws[:, ::2] + draws[:, 1::2] * x, [(0, 0), (0, 0), (1, 0)]), axis=-1)
    logs = np.log(np.maximum(chances[np.arange(150), :, data["y"]], 1e-300)).sum(axis=0)
    weights = softmax(logs - proposal.logpdf(draws))
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    assert (np.abs(table["mean"] - mean) < 0.06 * sd).all()
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.04)
    predicted = fit.predict(data[:2])
    assert predicted["category"].tolist() == [0, 1, 2] * 2
    assert predicted["mean"].to_numpy() == pytest.approx((weights @ chances[:2]).ravel(), abs=0.004)


@pytest.mark.parametrize(("family", "signs"), [("ordinal", [-1, 1, 1]), ("categorical", [1, 1, 1])])
def test_two_categories_are_logistic_regression(family, signs):
    own, logistic = (spvmp.fit("y ~ x + (1 | g)", ratings(cuts=[0.5]), each) for each in (family, "logistic"))
    assert signs * own.parameters()["mean"].to_numpy() == pytest.approx(
        logistic.parameters()["mean"].to_numpy(), abs=0.01
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_far_origin_changes_no_probability(family):
    near, far = (spvmp.fit("y ~ x", ratings().eval(f"x = x + {origin}"), family) for origin in (0, 1e9))
    pd.testing.assert_frame_equal(near.predict(), far.predict(), atol=1e-4)


def test_the_ordinal_link_scale_has_no_intercept():
    fit = spvmp.fit("y ~ x", ratings().eval("x = x + 5"), "ordinal")
    found = fit.predict(pd.DataFrame({"x": [0, 2]}), scale="link")["mean"]
    assert found.to_numpy() == pytest.approx([0, 2 * fit.parameters().loc["x", "mean"]], abs=1e-6)
    assert fit.residuals()["link"].to_numpy() == pytest.approx(fit.predict(scale="link")["mean"].to_numpy())


def test_levels_keep_their_stated_order():
    names, data = ["poor", "fair", "unheard of", "good", "best"], ratings()
    text = data.assign(y=np.array(names)[data["y"] + (data["y"] > 1)])
    with pytest.raises(spvmp.SpvmpError, match="order is not known"):
        spvmp.fit("y ~ x", text, "ordinal")
    fit = spvmp.fit("y ~ x", text.assign(y=pd.Categorical(text["y"], names)), "ordinal")
    assert list(fit.parameters().index[:2]) == ["threshold[poor|fair]", "threshold[fair|good]"]
    assert "unheard of" in str(fit.summary())
    assert fit.parameters().to_numpy() == pytest.approx(spvmp.fit("y ~ x", data, "ordinal").parameters())


@pytest.mark.parametrize("family", FAMILIES)
def test_refusals_name_the_cure(family):
    with pytest.raises(spvmp.SpvmpError, match='family="gaussian"'):
        spvmp.fit("x ~ g", ratings(), family)
    with pytest.raises(spvmp.SpvmpError, match='"ordinal" or "categorical"'):
        spvmp.fit("y ~ x", ratings(), "logistic")


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_term_that_picks_out_a_category_is_warned_of(level):
    data = ratings(150, (-0.5, 1))
    with pytest.warns(spvmp.SpvmpWarning) as caught:
        spvmp.fit("y ~ q", data.assign(q=(data["y"] == level) & (data["x"] > 0)), "categorical")
    assert any("no limit" in str(each.message) for each in caught)


@pytest.mark.parametrize("family", FAMILIES)
def test_plots_show_each_categorys_probability(family):
    fit = spvmp.fit("y ~ x + (1 | g)", ratings(150, (-0.5, 1)), family, method="mean_field")
    group = fit.terms().index[-1]
    for figure in fit.plot_curve("x"), fit.plot(), fit.plot_group_curves("x", group, labels=[1]):
        curves = [line.get_ydata() for line in figure.axes[0].lines if line.get_zorder() == 3]
        assert len(curves) == 3
        assert sum(curves) == pytest.approx(1, abs=0.01)


def test_residuals_do_not_share_a_seed_with_simulated_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(2000), "y": rng.integers(2, size=2000)})
    residuals = spvmp.fit("y ~ x", data, "ordinal").residuals()["residual"]
    assert abs(residuals.corr(data["x"])) < 0.06


@pytest.mark.parametrize("cuts", [[0], [-1, 0.3, 1.5]])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_toolkit_fragment_gives_the_formulas_fit(family, cuts):
    data, ordered = ratings(cuts=cuts), family == "ordinal"
    wanted = spvmp.fit("y ~ x", data, family, priors="diffuse").parameters()
    theta, matrix = (
        tk.Coefficients("theta", len(wanted)),
        data.assign(one=1)[["x"] if ordered else ["one", "x"]],
    )
    likelihood = tk.CategoryLikelihood(family, theta, data["y"], matrix)
    found = tk.Graph([likelihood, tk.GaussianPrior(theta, 0, 1e6)]).run()[theta]
    assert np.roll(found.mean, -ordered) == pytest.approx(wanted["mean"].to_numpy(), abs=0.005)
    assert np.roll(found.sd, -ordered) == pytest.approx(wanted["sd"].to_numpy(), rel=0.01)


@pytest.mark.filterwarnings("ignore:The update")
@pytest.mark.parametrize("family", FAMILIES)
def test_an_update_of_small_groups_is_near_a_refit(family):
    data = ratings(400, [0.5]).assign(g=lambda d: d["g"] + 15 * (d.index % 3))
    updated = spvmp.fit("y ~ x + (1 | g)", data[:200], family).update(data[200:]).parameters()
    refit = spvmp.fit("y ~ x + (1 | g)", data, family).parameters()
    assert (abs(updated["mean"] - refit["mean"]) < 0.5 * refit["sd"]).all()
