"""Links, stated precisions, transformed responses, and the awkward data that the newer families meet."""

import numpy as np
import pandas as pd
import pytest
from families.cases import fit, simulate, tweedie
from scipy import optimize, special, stats

import spvmp
from spvmp.distributions.special import log_gamma_and_digamma, log_rising
from spvmp.families import resolve
from spvmp.families.links import LINKS

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(5)
ROWS = pd.DataFrame({"x": RNG.random(400), "w": RNG.uniform(0.3, 3, 400), "g": np.arange(400) % 20})
ROWS = ROWS.assign(
    y=RNG.normal(1 + 2 * ROWS["x"], ROWS["w"] ** -0.5),
    amount=RNG.lognormal(1 + ROWS["x"], 0.5),
    count=RNG.poisson(3 + 4 * ROWS["x"]),
    won=RNG.binomial(7, 0.2 + 0.4 * ROWS["x"]),
)


def assert_near_maximum_likelihood(table, log_likelihood, start):
    """The estimates, and the standard errors from a numerical Hessian, of the first rows of the table."""
    best = optimize.minimize(lambda at: -log_likelihood(at).sum(), start, method="Nelder-Mead", tol=1e-8).x
    steps = np.diag(1e-4 * np.abs(best))
    hessian = [
        [
            sum(i * j * log_likelihood(best + i * a + j * b).sum() for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ] / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal())[:2]
    assert (abs(table["mean"][:2] - best[:2]) < 0.25 * errors).all()
    assert table["sd"][:2].to_numpy() == pytest.approx(errors, rel=0.06)


def test_the_gamma_functions_match_scipy():
    x = np.geomspace(1e-30, 1e12, 200)
    assert log_gamma_and_digamma(x) == pytest.approx(
        np.array([special.gammaln(x), special.digamma(x)]), 1e-9, 1e-9
    )
    terms = x + np.arange(9)[:, None]
    assert log_rising(x, 9) == pytest.approx(np.array([np.log(terms).sum(0), (1 / terms).sum(0)]), 1e-9, 1e-9)


@pytest.mark.parametrize("phi", [0.01, 0.3, 20])
@pytest.mark.parametrize("power", [1.05, 1.5, 1.9])
def test_the_tweedie_series_however_many_terms_it_has(phi, power):
    eta, given = np.full(50, 0.3), {"phi": phi, "power": power}
    phi = given["phi"] = max(phi, 0.006 / (2 - power))  # the reference sums 400 terms
    law, family = tweedie(eta, phi, power), resolve("tweedie")
    y = law.rvs(np.random.default_rng(0))
    assert family.log_density(y, eta, given) == pytest.approx(law.logpdf(y), abs=1e-5)
    step = 1e-6 * y[y > 0]
    above, below = (family.cdf(y[y > 0] + by, 0.3, given) for by in (step, -step))
    assert (above - below) / (2 * step) == pytest.approx(np.exp(law.logpdf(y))[y > 0], rel=1e-3)


@pytest.mark.parametrize("phi", [0.7, 30, 1e5])
def test_the_beta_binomial_cdf_of_many_trials(phi):
    y = np.array([0.0, 3, 700, 1190, 1250, 3900, 3999])
    found = resolve("beta_binomial").cdf(y, special.logit(0.3), {"phi": phi, "trials": 4000.0})
    assert found == pytest.approx(stats.betabinom.cdf(y, 4000, 0.3 * phi, 0.7 * phi), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "link", "response", "log_density"),
    [
        ("poisson", "identity", "count", lambda mean, _: stats.poisson.logpmf(ROWS["count"], mean)),
        ("poisson", "sqrt", "count", lambda mean, _: stats.poisson.logpmf(ROWS["count"], mean)),
        ("binomial", "log", "cbind(won, 7 - won)", lambda mean, _: stats.binom.logpmf(ROWS["won"], 7, mean)),
        (
            "binomial",
            "identity",
            "cbind(won, 7 - won)",
            lambda mean, _: stats.binom.logpmf(ROWS["won"], 7, mean),
        ),
        ("gaussian", "log", "y", lambda mean, sd: stats.norm.logpdf(ROWS["y"], mean, *sd)),
        (
            "gamma",
            "inverse",
            "amount",
            lambda mean, k: stats.gamma.logpdf(ROWS["amount"], *k, scale=mean / k),
        ),
    ],
)
def test_links_agree_with_maximum_likelihood(family, link, response, log_density):
    table = spvmp.fit(f"{response} ~ x", ROWS, family, link=link).parameters()
    x = ROWS["x"].to_numpy()
    assert_near_maximum_likelihood(
        table, lambda at: log_density(LINKS[link].inverse(at[0] + at[1] * x), at[2:]), 1.02 * table["mean"]
    )


def test_a_sharp_shape_still_widens_the_effects_that_follow_it():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=60_000)
    rows = pd.DataFrame({"x": x, "y": rng.negative_binomial(1, 1 / (2 + x))}).value_counts().reset_index()
    table = spvmp.fit("y ~ x", rows, "hurdle_negative_binomial", weights="count").parameters()
    x, y, count = rows[rows["y"] > 0].to_numpy().T

    def truncated(at):
        chance = at[2] / (at[2] + np.exp(at[0] + at[1] * x))
        return count * (stats.nbinom.logpmf(y, at[2], chance) - np.log1p(-(chance ** at[2])))

    assert_near_maximum_likelihood(table, truncated, [0.1, 0.7, 1])


def test_small_groups_of_inflated_counts_keep_their_spread():
    rng, g = np.random.default_rng(2), np.arange(2400) // 3
    effects = 1.5 * stats.norm.ppf((np.arange(800) + 0.5) / 800)
    y = rng.poisson(np.exp(effects[g] - 0.5)) * (rng.random(2400) > 0.3)
    table = spvmp.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, "zero_inflated_poisson").parameters()
    nodes, weights = special.roots_hermitenorm(150)

    values, places = np.unique(y, return_inverse=True)

    def marginal(at):
        zi, mass = special.expit(at[1]), stats.poisson.pmf(values[:, None], np.exp(at[0] + at[2] * nodes))
        by_row = (zi * (values == 0)[:, None] + (1 - zi) * mass)[places]
        return -np.log(by_row.reshape(800, 3, -1).prod(1) @ weights).sum()

    best = optimize.minimize(marginal, table["mean"], method="L-BFGS-B", tol=1e-6).x
    assert (abs(table["mean"] - best) < 0.3 * table["sd"]).all()


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "zero_inflated_negative_binomial"])
@pytest.mark.parametrize("least", [0, 1])
def test_no_extra_zeros_or_none_at_all(family, least):
    with pytest.warns(spvmp.SpvmpWarning, match="zi: Intercept"):
        found = spvmp.fit("count ~ x", ROWS[ROWS["count"] >= least], family)
    assert found.converged
    assert found.predict(ROWS[:1], scale="zi")["mean"].item() < 0.01


@pytest.mark.parametrize("name", ["tweedie", "inverse_gaussian", "hurdle_lognormal", "inverse link"])
def test_units_do_not_matter(name):
    data = simulate(name, 200)
    plain, scaled = (
        fit(name, "z", data.assign(y=data["y"] * unit)).predict(data[:5]) / unit for unit in (1, 1e7)
    )
    pd.testing.assert_frame_equal(plain, scaled, rtol=2e-3)


@pytest.mark.parametrize("scale", [1, 1e8])
def test_precision_is_weighted_least_squares(scale):
    columns, w = np.c_[np.ones(400), ROWS["x"]], scale * ROWS["w"].to_numpy()
    covariance = np.linalg.inv(columns.T * w @ columns)
    best = covariance @ (columns.T * w) @ ROWS["y"]
    sigma = np.sqrt(w @ (ROWS["y"] - columns @ best) ** 2 / 398)
    found = spvmp.fit("y ~ x", ROWS[:150], precision=w[:150]).update(ROWS[150:], precision=w[150:])
    assert found.parameters()["mean"].to_numpy() == pytest.approx([*best, sigma], rel=5e-3)
    assert found.parameters()["sd"][:2].to_numpy() == pytest.approx(
        sigma * covariance.diagonal() ** 0.5, rel=0.01
    )
    new = found.predict({"x": [0.5], "precision": [4 * scale]}, interval="prediction")
    assert new["sd"].item() == pytest.approx(sigma / np.sqrt(4 * scale), rel=0.02)


@pytest.mark.parametrize("family", ["gamma", "tweedie", "inverse_gaussian", "student_t", "lognormal"])
def test_precision_is_an_offset_in_the_dispersion(family):
    name, sign = {"tweedie": ("phi", -1), "student_t": ("sigma", -0.5), "lognormal": ("sigma", -0.5)}.get(
        family, ("shape", 1)
    )
    stated = spvmp.fit("amount ~ x", ROWS, family, precision="w", method="mean_field").parameters()[:2]
    formulas = ["amount ~ x", f"{name} ~ offset({sign} * log(w))"]
    offset = spvmp.fit(formulas, ROWS, family, method="mean_field").parameters()[:2]
    assert (abs(stated - offset).max(axis=1) < 0.15 * offset["sd"]).all()


def test_known_errors_are_a_fixed_effect_meta_analysis(tmp_path):
    spvmp.fit("y ~ 1", ROWS.assign(s=ROWS["w"] ** -0.5), se="s", priors="diffuse").save(
        tmp_path / "fit", data=True
    )
    found = spvmp.load(tmp_path / "fit")
    expected = np.average(ROWS["y"], weights=ROWS["w"]), ROWS["w"].sum() ** -0.5
    assert found.parameters()[["mean", "sd"]].to_numpy() == pytest.approx(np.array([expected]))
    assert found.loo()["elpd"].sum() == pytest.approx(
        stats.norm.logpdf(ROWS["y"], expected[0], ROWS["w"] ** -0.5).sum(), abs=3
    )


def test_a_proportion_takes_its_weights_as_trials():
    rows = ROWS.assign(share=(ROWS["won"] / 7).round(2), n=7)
    counted = spvmp.fit("cbind(won, n - won) ~ x", rows, "binomial")
    for weights in "n", rows["n"]:
        found = spvmp.fit("share ~ x", rows, "binomial", weights=weights)
        pd.testing.assert_frame_equal(found.loo(), counted.loo())
        assert found.update(rows, weights="n").n_obs == 800
    pd.testing.assert_frame_equal(*(each.predict(interval="prediction") for each in (found, counted)))


@pytest.mark.parametrize("group", [None, "g"])
def test_compare_scores_transformations_on_the_scale_of_the_column(group):
    responses = "amount", "amount / 1000", "log(amount)", "I(-log10(amount))"
    fits = {each: spvmp.fit(f"{each} ~ x", ROWS) for each in responses}
    elpd = spvmp.compare({**fits, "family": spvmp.fit("amount ~ x", ROWS, "lognormal")}, ROWS, group=group)[
        "elpd"
    ]
    assert elpd[list(responses)].to_numpy() == pytest.approx(
        elpd[["amount"] * 2 + ["family"] * 2].to_numpy(), abs=0.5
    )


def test_compare_scores_a_transformed_count_by_the_probability_of_each_count():
    roots = spvmp.fit("sqrt(count) ~ x", ROWS)
    table = spvmp.compare({"roots": roots, "poisson": spvmp.fit("count ~ x", ROWS, "poisson")})
    law = stats.norm(roots.predict()["mean"], roots.parameters().loc["sigma", "mean"])
    below = np.where(ROWS["count"] > 0, law.cdf(np.sqrt(abs(ROWS["count"] - 0.5))), 0)
    assert table.loc["roots", "elpd"] == pytest.approx(
        np.log(law.cdf(np.sqrt(ROWS["count"] + 0.5)) - below).sum() - 3, abs=1
    )


@pytest.mark.parametrize(
    ("other", "family", "match"),
    [
        ("abs(amount - 4)", "gaussian", "must rise, or fall"),
        ("y", "gaussian", "responses differ"),
        ("amount", "tweedie", "density"),
    ],
)
def test_compare_refuses_scores_that_are_not_on_one_scale(other, family, match):
    rows = ROWS.assign(amount=ROWS["amount"] * (ROWS["g"] > 2))
    with pytest.raises(spvmp.SpvmpError, match=match):
        spvmp.compare(
            {
                "a": spvmp.fit("amount ~ x", rows),
                "b": spvmp.fit(f"{other} ~ x", rows, family, method="mean_field"),
            }
        )


@pytest.mark.parametrize(
    ("formula", "family", "options", "match"),
    [
        ("count ~ x", "gamma", {}, '"hurdle_gamma" or "tweedie"'),
        ("amount ~ x", "poisson", {}, 'family="gamma"'),
        ("won / 7 ~ x", "beta", {}, "ordered_beta"),
        ("y ~ x", "tweedie", {}, 'family="gaussian"'),
        ("I(1 * (x > 0.5)) ~ w", "ordered_beta", {}, "logistic"),
        ("won / 7 ~ x", "binomial", {}, "trials as weights"),
        ("won / 7 ~ x", "binomial", {"weights": np.full(400, 3)}, "no whole number of successes"),
        ("count ~ x", "poisson", {"link": "probit"}, "cannot take the probit link"),
        ("I(count * (x > 0.5)) ~ x", "poisson", {"link": "identity"}, "identity link"),
        ("y - 9 ~ x", "gaussian", {"link": "log"}, "log link needs a positive mean"),
        ("count ~ x", "poisson", {"precision": "w"}, "takes no precision"),
        ("y ~ x", "gaussian", {"precision": "y"}, "greater than zero"),
        ("y ~ x", "gaussian", {"precision": "missing"}, "no column 'missing'"),
        ("y ~ x", "gaussian", {"se": [1, 2]}, "each of the 400 rows"),
        ("y ~ x", "gaussian", {"se": "w", "precision": "w"}, "not both"),
        ("amount ~ x", "lognormal", {"se": "w"}, "gaussian"),
        ("count ~ x", "hurdle_poisson", {"method": "classic"}, "no algorithm"),
        ("count ~ x", "poisson", {"method": "classic", "link": "sqrt"}, "no algorithm"),
        (["amount ~ x", "shape ~ x"], "gamma", {"method": "classic"}, "a formula for shape"),
        ("y ~ x", spvmp.LogDensity(lambda y, eta: -((y - eta) ** 2).sum()), {}, "Do not sum"),
        ("y ~ x", spvmp.LogDensity(lambda y, eta: np.log(y) * eta - np.exp(eta)), {}, "function is finite"),
    ],
)
def test_refusals_name_the_cause_or_the_cure(formula, family, options, match):
    with pytest.raises(spvmp.SpvmpError, match=match):
        spvmp.fit(formula, ROWS, family, **options)


@pytest.mark.parametrize(
    "name", ["zero_inflated_negative_binomial", "hurdle_gamma", "hurdle_negative_binomial"]
)
@pytest.mark.parametrize("sd", [0.03, 0.4])
@pytest.mark.parametrize("predicted", [[], ["shape"]])
def test_the_wrappers_shortcuts_agree_with_a_fine_grid(name, sd, predicted):
    family, y = resolve(name), np.array([0.0, 1, 0, 4])
    guesses = dict.fromkeys([*predicted, family.chance], 1.0)
    sds = np.array([0.3, *[0.2] * len(predicted), sd])
    means = np.linspace(-1, 1, 4 * len(sds)).reshape(-1, 4)
    covariances = (np.outer(sds, sds) * (0.4 + 0.6 * np.eye(len(sds))))[..., None] + np.zeros(4)
    given = {} if predicted else {"shape": 2.0}
    found = family.joint_expectations(y, means, covariances, given, guesses, False)
    nodes, weights = special.roots_hermitenorm(12)
    places = np.indices([12] * len(sds)).reshape(len(sds), -1)
    departures = (np.linalg.cholesky(covariances[..., 0]) @ nodes[places])[..., None]

    def expected(shift):
        eta, *links = (means + shift[:, None])[:, None] + departures
        own = {
            name: family.parameter(name).link.inverse(link) for name, link in zip(guesses, links, strict=True)
        }
        return (weights / weights.sum())[places].prod(0) @ family.log_density(y, eta, given | own)

    steps = 1e-3 * np.eye(len(sds))
    slope = [(expected(a) - expected(-a)) / 2e-3 for a in steps]
    w = [
        [expected(a - b) + expected(b - a) - expected(a + b) - expected(-a - b) for a in steps] for b in steps
    ]
    assert found.value == pytest.approx(expected(0 * sds), abs=1e-4)
    assert found.slope == pytest.approx(np.array(slope), abs=1e-3)
    assert found.w == pytest.approx(np.array(w) / 4e-6, abs=5e-3)


def test_an_update_warns_when_the_shape_is_entangled_with_the_intercept():
    rows = {"y": np.random.default_rng(0).negative_binomial(1, 0.5, 3000)}
    with pytest.warns(spvmp.SpvmpWarning, match="shape apart.*too narrow"):
        spvmp.fit("y ~ 1", rows, "hurdle_negative_binomial").update(rows)
