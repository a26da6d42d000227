import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import spvmp

RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.7),
    "logistic": lambda rng, eta: rng.binomial(1, expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
}


def grouped(family, n_groups=8, sd=0.8, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=40), "g": np.arange(40) % n_groups})
    return frame.assign(y=RESPONSES[family](rng, 0.4 + 0.6 * frame.x + rng.normal(0, sd, n_groups)[frame.g]))


def refitted(family, frame, place):
    """The log density of one row under a fit to the others, by simulation."""
    fit = spvmp.fit("y ~ x + (1 | g)", frame.drop(index=place), family)
    row, y = frame.loc[[place]], frame.y[place]
    if family == "gaussian":
        table = fit.predict(row, interval="prediction").iloc[0]
        return stats.t.logpdf(y, 30, table["mean"], table["sd"] / stats.t.std(30))
    means = fit.predict_draws(row, 8000, seed=0)
    return np.log((stats.poisson if family == "poisson" else stats.bernoulli).pmf(y, means).mean())


@pytest.mark.parametrize("family", RESPONSES)
def test_scores_agree_with_refits(family):
    frame = grouped(family)
    scores = spvmp.fit("y ~ x + (1 | g)", frame, family).loo()
    # The worst-predicted rows are the hardest, and the others are a fair sample.
    places = [*scores["elpd"].nsmallest(3).index, 0, 1]
    expected = [refitted(family, frame, place) for place in places]
    assert scores["elpd"][places].to_numpy() == pytest.approx(expected, abs=0.05, rel=0.06)


@pytest.mark.parametrize(
    ("family", "n_groups", "sd"), [("poisson", 40, 1), ("gaussian", 28, 2), ("logistic", 12, 2.5)]
)
def test_rows_that_nearly_decide_their_group_keep_sane_scores(family, n_groups, sd):
    frame = grouped(family, n_groups, sd, seed=2)
    scores = spvmp.fit("y ~ x + (1 | g)", frame, family).loo()
    assert scores["elpd"].min() > -15
    places = scores["elpd"][scores["reliable"]].nsmallest(2).index
    expected = [refitted(family, frame, place) for place in places]
    assert scores["elpd"][places].to_numpy() == pytest.approx(expected, abs=0.6)


def test_a_lines_scores_are_the_closed_form(line, line_fit):
    columns = np.column_stack([np.ones(len(line)), line.x])
    hat = columns @ np.linalg.pinv(columns)
    leverage, misses = np.diag(hat), line.y - hat @ line.y
    freedom = len(line) - 4
    scale = np.sqrt((misses @ misses - misses**2 / (1 - leverage)) / freedom / (1 - leverage))
    scores = line_fit.loo()
    assert scores["elpd"].to_numpy() == pytest.approx(
        stats.t.logpdf(misses / (1 - leverage), freedom, 0, scale), rel=0.02
    )
    assert scores["leverage"].to_numpy() == pytest.approx(leverage, rel=0.03)
    assert scores["reliable"].mean() > 0.9


def test_a_row_that_decides_its_own_fit_is_flagged(line):
    lone = line.assign(f=["a"] * 19 + ["b"])
    assert not spvmp.fit("y ~ x + f", lone).loo()["reliable"].iloc[-1]


def test_weights_equal_repeated_rows():
    frame = grouped("poisson").assign(w=np.arange(40) % 3 + 1)
    weighted = spvmp.fit("y ~ x + (1 | g)", frame, "poisson", weights="w")
    repeated = spvmp.fit("y ~ x + (1 | g)", frame.loc[frame.index.repeat(frame.w)], "poisson")
    totals = [spvmp.compare({"only": fit})[["elpd", "se"]].to_numpy() for fit in (weighted, repeated)]
    assert totals[0] == pytest.approx(totals[1], rel=2e-3)


def test_the_better_model_comes_first(waves, wave_fit):
    straight = spvmp.fit("y ~ z + f * x + (1 | g)", waves)
    table = spvmp.compare({"straight": straight, "curved": wave_fit})
    gaps = straight.loo()["elpd"] - wave_fit.loo()["elpd"]
    assert list(table.index) == ["curved", "straight"]
    assert table["difference"].tolist() == pytest.approx([0, gaps.sum()])
    assert table["difference_se"].tolist() == pytest.approx([0, gaps.std() * np.sqrt(len(gaps))])
    assert set(table["scored_on"]) == {"densities"}


def test_all_families_are_scored_on_the_same_outcomes():
    frame = pd.DataFrame({"y": [1] * 100 + [0] * 1900})
    fits = {family: spvmp.fit("y ~ 1", frame, family) for family in ("gaussian", "logistic", "poisson")}
    table = spvmp.compare(fits)
    chances = {
        "logistic": 0.05,
        "poisson": 1 - np.exp(-0.05),
        "gaussian": stats.norm.sf(0.5, 0.05, frame.y.std()),
    }
    for family, chance in chances.items():
        assert table.loc[family, "elpd"] == pytest.approx(
            stats.bernoulli.logpmf(frame.y, chance).sum(), rel=0.02
        )
    assert set(table["scored_on"]) == {"0 or 1"}
    # As a density, the Gaussian would have won by far.
    assert fits["gaussian"].loo()["elpd"].sum() > table["elpd"].max() + 100


def test_a_gaussian_is_scored_on_whole_counts():
    frame = pd.DataFrame({"y": np.random.default_rng(0).poisson(0.7, 2000)})
    table = spvmp.compare({family: spvmp.fit("y ~ 1", frame, family) for family in ("gaussian", "poisson")})
    cdf = stats.norm(frame.y.mean(), frame.y.std()).cdf
    expected = np.log(cdf(frame.y + 0.5) - cdf(frame.y - 0.5) * (frame.y > 0)).sum()
    assert table.loc["gaussian", "elpd"] == pytest.approx(expected, rel=0.005)


def test_fits_of_other_rows_or_responses_are_refused(line, line_fit):
    others = {
        "different rows": spvmp.fit("y ~ x", line[1:]),
        "order": spvmp.fit("y ~ x", line[::-1]),
        "responses differ": spvmp.fit("x ~ y", line),
        "weights differ": spvmp.fit("y ~ x", line, weights=np.full(20, 2)),
    }
    for words, other in others.items():
        with pytest.raises(spvmp.SpvmpError, match=words):
            spvmp.compare({"a": line_fit, "b": other})
    with pytest.raises(spvmp.SpvmpError, match="dict of fits"):
        spvmp.compare([line_fit])
    assert len(spvmp.compare({"a": line_fit, "b": spvmp.fit("y ~ x", line.set_axis(range(5, 25)))})) == 2


def test_only_the_fitted_rows_can_be_left_out(line, line_fit, tmp_path):
    line_fit.save(tmp_path / "fit")
    loaded = spvmp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.loo(line[::-1])[::-1], line_fit.loo())
    with pytest.raises(spvmp.SpvmpError, match="does not hold its rows"):
        loaded.loo()
    with pytest.raises(spvmp.SpvmpError, match="not the 20 rows"):
        loaded.loo(line.assign(x=line.x.to_numpy()[::-1]))
