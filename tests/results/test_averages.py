"""Averages agree with closed forms, and with brute force on joint draws of the predictions."""

from dataclasses import replace

import numpy as np
import own_family  # noqa: F401
import pandas as pd
import pytest
from samples import assert_agree, fit, refused, sample, warns
from scipy import stats
from scipy.special import expit, logit

import spvmp
from spvmp.results.averages import averaging

DATA = sample(150).assign(w=np.arange(150) % 3 + 1, on=np.arange(150) % 2)
DATA["grade"] = pd.cut(DATA.y, [-9, 0, 1, 9], labels=["low", "mid", "high"])
DATA["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.x * 10, "D")


def table(draws):
    """From (draws, quantities)."""
    return pd.DataFrame({"mean": draws.mean(axis=0), "sd": draws.std(axis=0)})


def brute_force(model, frames, weights=None, count=4000, **options):
    """(draws, frames, ...): the average prediction over each frame."""
    draws = model.predict_draws(pd.concat(frames), count, seed=1, **options)
    return np.average(draws.reshape(count, len(frames), len(frames[0]), *draws.shape[2:]), 2, weights)


@pytest.fixture(scope="module")
def anova():
    return fit("y ~ f", DATA, priors="diffuse")


@pytest.fixture(scope="module")
def counts():
    return fit("count ~ f * z + s(x, k=8) + offset(log(t)) + (1 | g)", DATA, "poisson", weights="w")


@pytest.fixture(scope="module")
def chances():
    return fit("won ~ f + h + z + (z | g)", DATA, "logistic")


def test_one_factor_gives_students_and_tukeys_intervals(anova):
    sizes, means = DATA.groupby("f").size().to_numpy(), DATA.groupby("f").y.mean().to_numpy()
    spare = len(DATA) - 4  # a flat prior on sigma costs one more
    variance = ((DATA.y - DATA.groupby("f").y.transform("mean")) ** 2).sum() / spare
    np.testing.assert_allclose(anova.marginal_means("f")["mean"], means, atol=1e-6)
    found, later, earlier = anova.comparisons("f"), [1, 2, 2], [0, 0, 1]
    assert list(found.level + found.versus) == ["ba", "ca", "cb"]
    gap, error = means[later] - means[earlier], np.sqrt(variance * (1 / sizes[later] + 1 / sizes[earlier]))
    np.testing.assert_allclose((found.upper - gap) / error, stats.t.ppf(0.975, spare), rtol=3e-3)
    np.testing.assert_allclose(found.probability, stats.t.cdf(gap / error, spare), atol=1e-3)
    tukey = stats.studentized_range.ppf(0.95, 3, spare) / np.sqrt(2)
    np.testing.assert_allclose(
        (anova.comparisons("f", simultaneous=True).upper - gap) / error, tukey, rtol=0.03
    )


def test_the_pairs_can_be_chosen(anova):
    every = anova.comparisons("f")["mean"].to_numpy()
    np.testing.assert_allclose(anova.comparisons("f", pairs="reference")["mean"], every[:2])
    np.testing.assert_allclose(anova.comparisons("f", pairs="consecutive")["mean"], every[[0, 2]])
    np.testing.assert_allclose(anova.comparisons("f", pairs=[("a", "c")])["mean"], -every[1])
    np.testing.assert_allclose(anova.comparisons("f", at={"f": ["c", "b"]})["mean"], -every[2])


@pytest.mark.parametrize("scale", ["response", "link"])
def test_means_set_every_row_and_heed_the_weights(counts, scale):
    draws = brute_force(counts, [DATA.assign(f=each, t=2) for each in "abc"], DATA.w, scale=scale)
    found = counts.marginal_means("f", at={"t": 2}, scale=scale)
    assert_agree(found, table(draws), 0.06)
    assert_agree(
        counts.comparisons("f", pairs="reference", at={"t": 2}, scale=scale),
        table(draws[:, 1:] - draws[:, :1]),
        0.06,
    )
    pd.testing.assert_frame_equal(
        found, counts.marginal_means("f", at={"t": 2}, scale=scale), check_exact=True
    )
    for words in "150 fitted rows, by their weights", "t = 2", "own effects of g":
        assert words in found.attrs["note"]


@pytest.mark.parametrize("name", ["x", "z", "t"])
def test_slopes_move_the_variable_wherever_it_appears(counts, name):
    inner = DATA[DATA.x.between(1.5, 8.5)]
    draws = brute_force(counts, [inner.assign(**{name: inner[name] + by}) for by in (-1e-4, 1e-4)], inner.w)
    assert_agree(counts.slopes(name, over=inner), table(np.diff(draws) / 2e-4), 0.06)


def test_linear_slopes_are_exact_and_dates_count_days():
    model = fit("y ~ log(t) + f * date + (1 | g)", DATA)
    effects = model.parameters()
    assert_agree(model.slopes("t"), effects.loc[["log(t)"]] * (1 / DATA.t).mean(), 1e-5)
    assert_agree(model.slopes("date", by="f")[:1], effects.loc[["date"]], 1e-4)
    assert_agree(model.slopes("t", over="grid"), effects.loc[["log(t)"]] / DATA.t.mean(), 1e-5)


def test_a_grid_averages_on_the_link_scale(chances):
    rows = [pd.DataFrame({"f": each, "h": ["u", "v"], "z": DATA.z.mean()}) for each in "abc"]
    links = brute_force(chances, rows, count=20_000, scale="link", groups=False)
    assert_agree(chances.marginal_means("f", over="grid"), table(expit(links)), 0.03)
    assert_agree(chances.comparisons("f", over="grid")[:1], table(np.diff(expit(links))[:, :1]), 0.04)
    odds = chances.comparisons("f", over="grid", measure="odds_ratio", pairs="reference")
    assert_agree(odds, chances.parameters(exponentiate=True).loc[["f[T.b]", "f[T.c]"]], 1e-6)


def test_ratios_compare_the_averages(chances):
    draws = brute_force(chances, [DATA.assign(h=each) for each in "uv"])
    for measure, link in ("ratio", np.log), ("odds_ratio", logit):
        found, ratios = chances.comparisons("h", measure=measure), np.exp(np.diff(link(draws)))
        assert_agree(found, table(ratios), 0.08)
        assert found.probability[0] == pytest.approx((ratios > 1).mean(), abs=0.03)


def test_the_population_of_groups_is_integrated_over(chances, counts):
    new = pd.DataFrame({"f": "a", "h": "u", "z": [-2.0, 0.0, 1.5], "x": 5.0, "t": 1.0})
    p, z = chances.draws(4000, seed=2).to_dict("series"), new.z.to_numpy()[:, None]
    p = {name: each.to_numpy() for name, each in p.items()}
    a, b = p["sd(Intercept | g)"], p["sd(z | g)"] * z
    sd = np.sqrt(a**2 + b**2 + 2 * a * b * p["cor(Intercept, z | g)"])
    normals = stats.norm.ppf((np.arange(100) + 0.5) / 100)[:, None, None]
    wanted = expit(p["Intercept"] + p["z"] * z + normals * sd).mean(axis=0).T
    assert_agree(chances.predict(new, groups="average"), table(wanted), 0.07)
    assert_agree(
        chances.marginal_means(over=new, groups="average"), table(wanted.mean(1, keepdims=True)), 0.07
    )
    # The same seed gives the same draws, and under a log link the average is exp(η + sd² / 2).
    growth = counts.predict_draws(new, 200, groups="average", seed=3)
    growth /= counts.predict_draws(new, 200, groups=False, seed=3)
    spread = counts.draws(200, seed=3)["sd(Intercept | g)"].to_numpy()
    np.testing.assert_allclose(growth[:, 0], np.exp(spread**2 / 2), rtol=1e-3)
    unseen = counts.predict(new.assign(g=99), interval="prediction")
    pd.testing.assert_frame_equal(counts.predict(new, groups="average", interval="prediction"), unseen)


def test_rows_keep_their_own_groups_unless_those_are_named():
    model = fit("y ~ h + (1 | h:g) + (1 | day)", DATA)
    assert_agree(model.comparisons("h"), model.parameters().loc[["h[T.v]"]], 1e-6)
    one = DATA[:1].assign(day=3)
    assert_agree(model.marginal_means("day", over=one)[3:4], model.predict(one), 1e-6)
    shift = (
        model.predict(one[["h", "day"]], groups=["day"])["mean"] - model.predict(one, groups=False)["mean"]
    )
    assert shift[0] == pytest.approx(model.group_effects("day")["mean"][3])
    strangers = DATA[:40].assign(day=np.arange(40) % 2 + 50)
    assert_agree(
        model.marginal_means(over=strangers), table(brute_force(model, [strangers], count=20_000)), 0.06
    )


@pytest.mark.parametrize(
    ("formula", "family", "scale"),
    [
        (["count ~ h + z + (1 | g)", "extra ~ h"], "inflated_geometric", "response"),
        (["y ~ z", "sigma ~ h + z"], "gaussian", "sigma"),
        ("grade ~ h + z + (1 | g)", "ordinal", "response"),
        ("grade ~ h + z", "ordinal", "link"),
        ("grade ~ h + z", "categorical", "response"),
    ],
)
def test_every_family_and_scale_is_averaged(formula, family, scale, monkeypatch):
    model = fit(formula, DATA, family)
    draws = brute_force(model, [DATA.assign(h=each) for each in "uv"], scale=scale)
    assert_agree(model.comparisons("h", scale=scale), table(np.diff(draws, axis=1).reshape(4000, -1)), 0.08)
    # As if there were too many rows to draw them all.
    monkeypatch.setattr(averaging, "_MOST_EVALUATIONS", 1)
    monkeypatch.setattr(averaging, "_FEWEST_SAMPLED", 60)
    found = model.marginal_means("h", scale=scale)
    assert_agree(found, table(draws.reshape(4000, -1)), 0.12)
    if draws.ndim == 3:
        assert list(found.category) == ["low", "mid", "high"] * 2


def test_a_sample_of_many_rows_gives_what_all_of_them_do(rows, monkeypatch):
    rows = rows[rows.few < 200]
    model = fit("scarce ~ f + z + (1 | few)", rows, "logistic")
    questions = lambda: model.marginal_means("f"), lambda: model.slopes("z")
    wanted = [table(brute_force(model, [rows.assign(f=each) for each in "abc"], count=2000)), questions[1]()]
    monkeypatch.setattr(averaging, "_MOST_EVALUATIONS", 1000)
    for ask, each in zip(questions, wanted, strict=True):
        assert_agree(ask(), each, 0.12)


def test_a_fit_without_its_rows_takes_a_frame(counts):
    bare = spvmp.Fit(replace(counts._model, training=None))
    with refused("over=frame"):
        bare.marginal_means("f")
    gaps = pd.concat([DATA, DATA[:2].assign(z=np.nan)]).drop(columns=["f", "count"])
    found = bare.marginal_means("f", over=gaps)
    assert_agree(found, counts.marginal_means("f"), 1e-9)
    assert "2 with a missing value" in found.attrs["note"]
    assert_agree(bare.marginal_means("f", over="grid"), counts.marginal_means("f", over="grid"), 1e-9)


def test_a_number_with_few_values_is_compared_like_a_factor():
    model = fit("y ~ on + level", DATA.rename(columns={"f": "level"}))
    found = model.comparisons("on", by="level")
    assert list(found.level) == [1] * 3 and list(found.level_) == ["a", "b", "c"]
    assert_agree(found[:1], model.parameters().loc[["on"]], 1e-6)


@pytest.mark.parametrize("over", ["data", "grid"])
def test_an_empty_cell_is_named(over):
    model = fit("y ~ f * h", DATA.query("f != 'c' or h != 'v'"))
    with warns("cell f = c, h = v"):
        model.marginal_means("f", over=over)
    model.marginal_means("f", at={"h": "u"}, over=over)


def test_values_that_the_data_cannot_speak_for_are_warned_of(counts):
    with warns("outside the range"):
        counts.marginal_means(at={"x": [5, 9.5]})
    with warns("collinearity"):
        fit("y ~ z + twice", DATA.assign(twice=2 * DATA.z)).slopes("z", at={"z": 1})
    with warns("may be zero"):
        fit("z ~ h", DATA).comparisons("h", measure="ratio")


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda m: m.marginal_means("nothing"), "by must be one of"),
        (lambda m: m.marginal_means(over="rows"), "over must be one of"),
        (lambda m: m.marginal_means(over=DATA[["f"]]), "no column"),
        (lambda m: m.marginal_means(over=DATA[:0]), "no complete rows"),
        (lambda m: m.marginal_means(at={"f": "d"}), "not fitted"),
        (lambda m: m.marginal_means("g", groups=False), "not in play"),
        (lambda m: m.marginal_means(groups=["h"]), "A name in groups"),
        (lambda m: m.marginal_means(groups=["g"], over="grid"), "have no g"),
        (lambda m: m.comparisons("z"), "which values to compare"),
        (lambda m: m.comparisons("f", by="f"), "two roles"),
        (lambda m: m.comparisons("f", at={"f": "a"}), "two values"),
        (lambda m: m.comparisons("f", pairs=[("a", "d")]), "pairs names 'd'"),
        (lambda m: m.comparisons("f", pairs=("a", "b")), "list of"),
        (lambda m: m.comparisons("f", measure="odds_ratio"), "Only a probability"),
        (lambda m: m.comparisons("f", measure="ratio", scale="link"), "not their links"),
        (lambda m: m.slopes("f"), "levels, not a slope"),
    ],
)
def test_bad_questions_are_refused(counts, ask, words):
    with refused(words):
        ask(counts)
