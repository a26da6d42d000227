import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spvmp
from spvmp.posterior import linear_predictor


@pytest.mark.parametrize(("interval", "noise"), [("credible", 0), ("prediction", 1)])
def test_a_line_has_students_t_intervals(line, line_fit, interval, noise):
    columns, new = np.column_stack([np.ones(len(line)), line.x]), np.array([[1, -5.0], [1, 4], [1, 30]])
    estimate, (squares,), *_ = np.linalg.lstsq(columns, line.y, rcond=None)
    freedom = len(line) - 3
    scale = np.sqrt(squares / freedom * (noise + np.diag(new @ np.linalg.solve(columns.T @ columns, new.T))))
    found = line_fit.predict({"x": new[:, 1]}, interval=interval)
    assert found["mean"].to_numpy() == pytest.approx(new @ estimate)
    assert found["upper"].to_numpy() - new @ estimate == pytest.approx(
        stats.t.ppf(0.975, freedom) * scale, rel=0.02
    )
    assert found["sd"].to_numpy() == pytest.approx(stats.t.std(freedom) * scale, rel=0.02)


@pytest.mark.parametrize("interval", ["credible", "prediction"])
def test_a_row_does_not_depend_on_its_company(waves, count_fit, interval, monkeypatch):
    whole = count_fit.predict(interval=interval)
    bare = waves[["t", "g", "f", "z", "x"]]
    mixed = pd.concat([bare.iloc[[7]].assign(g=99), bare.iloc[[5]]])
    pd.testing.assert_frame_equal(count_fit.predict(bare.iloc[[5]], interval=interval), whole.iloc[[5]])
    pd.testing.assert_frame_equal(count_fit.predict(mixed, interval=interval).iloc[1:], whole.iloc[[5]])
    monkeypatch.setattr(linear_predictor, "_CHUNK", 2000)
    pd.testing.assert_frame_equal(count_fit.predict(bare, interval=interval), whole)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_summaries_agree_with_draws(waves, count_fit, scale):
    rows = waves.head(4).assign(g=[0, 1, 98, 99])
    table, draws = (
        count_fit.predict(rows, scale=scale),
        count_fit.predict_draws(rows, 40_000, scale=scale, seed=0),
    )
    drawn = np.column_stack([draws.mean(0), draws.std(0), *np.quantile(draws, [0.025, 0.975], axis=0)])
    assert np.abs((drawn - table.to_numpy()) / table[["sd"]].to_numpy()).max() < 0.08


def test_intervals_for_counts_agree_with_simulation(waves, count_fit):
    rows = waves.head(6).assign(g=[0, 1, 2, 3, 98, 99], t=[1, 10, 1e3, 1e7, 1, 1e4])
    counts = np.random.default_rng(0).poisson(count_fit.predict_draws(rows, 100_000, seed=0))
    table = count_fit.predict(rows, interval="prediction", level=0.9)
    ends = table[["lower", "upper"]].to_numpy().T
    assert (ends == ends.round()).all()
    for end, probability in zip(ends, (0.05, 0.95), strict=True):
        assert ((counts <= end).mean(0) > probability - 0.01).all()
        assert ((counts < end).mean(0) < probability + 0.01).all()
    assert table["sd"].to_numpy() == pytest.approx(counts.std(0), rel=0.04)


def test_a_new_binomial_observation_is_a_proportion_of_its_trials(waves):
    fit = spvmp.fit("cbind(wins, losses) ~ f + s(x, by=f) + z + (1 | g)", waves, "binomial")
    rows = waves.head(2).assign(wins=0, losses=[1, 40])
    successes = np.random.default_rng(0).binomial([1, 40], fit.predict_draws(rows, 50_000, seed=0)) / [1, 40]
    table = fit.predict(rows, interval="prediction")
    assert table["mean"].to_numpy() == pytest.approx(fit.predict(rows)["mean"].to_numpy(), abs=1e-3)
    assert table["lower"].to_numpy() == pytest.approx(np.quantile(successes, 0.025, axis=0), abs=0.026)
    assert table["sd"].to_numpy() == pytest.approx(successes.std(0), rel=0.03)
    with pytest.raises(spvmp.SpvmpError, match="wins"):
        fit.predict(rows.drop(columns=["wins", "losses"]), interval="prediction")


def test_a_formula_for_sigma_sets_each_rows_spread():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    fit = spvmp.fit(["y ~ x", "sigma ~ x"], {"x": x, "y": rng.normal(x, np.exp(3 * x))})
    rows, truth = {"x": [0.1, 0.9]}, np.exp([0.3, 2.7])
    assert fit.predict(rows, scale="sigma")["mean"].to_numpy() == pytest.approx(truth, rel=0.1)
    table = fit.predict(rows, interval="prediction")
    assert (table["upper"] - table["lower"]).to_numpy() == pytest.approx(2 * 1.96 * truth, rel=0.1)
    assert fit.parameters().loc["sigma: x", "mean"] == pytest.approx(3, abs=0.2)


def test_an_unseen_group_adds_the_between_group_variance(sleep_fit):
    rows = pd.DataFrame({"Days": [0, 9], "Subject": 1})
    draws = sleep_fit.draws(4096, seed=0)
    intercept, slope = draws["sd(Intercept | Subject)"], draws["sd(Days | Subject)"]
    covariance = draws["cor(Intercept, Days | Subject)"] * intercept * slope
    between = [(intercept**2 + 2 * day * covariance + (day * slope) ** 2).mean() for day in rows.Days]
    new, population = sleep_fit.predict(rows), sleep_fit.predict(rows[["Days"]], groups=False)
    assert new["mean"].to_numpy() == pytest.approx(population["mean"].to_numpy())
    assert (new["sd"] ** 2 - population["sd"] ** 2).to_numpy() == pytest.approx(between, rel=0.01)


def test_rows_of_one_new_group_share_a_draw(sleep_fit):
    draws = sleep_fit.predict_draws({"Days": [3, 3, 3], "Subject": [1, 2, 1]}, 2000, seed=0)
    assert draws[:, 0] == pytest.approx(draws[:, 2])
    assert np.corrcoef(draws[:, 0], draws[:, 1])[0, 1] < 0.15


def test_group_labels_match_by_value(sleep_fit):
    whole, decimal = (sleep_fit.predict({"Days": [1], "Subject": [label]}) for label in (308, 308.0))
    pd.testing.assert_frame_equal(whole, decimal)
    with pytest.raises(spvmp.SpvmpError, match="Subject"):
        sleep_fit.predict({"Days": [1], "Subject": ["308"]})


def test_doubling_the_exposure_doubles_the_mean(waves, count_fit):
    rows = waves.head()
    assert count_fit.predict(rows.assign(t=2 * rows.t)).to_numpy() == pytest.approx(
        2 * count_fit.predict(rows).to_numpy()
    )


def test_an_unseen_level_is_refused(waves, wave_fit):
    with pytest.raises(spvmp.SpvmpError, match="'c'"):
        wave_fit.predict(waves.head().assign(f="c"))


def test_outside_the_range_a_straight_line_widens_and_warns(waves, wave_fit):
    with pytest.warns(spvmp.SpvmpWarning, match="x"):
        table = wave_fit.predict(waves.iloc[[0, 0, 0]].assign(x=[7, 8, 9]))
    assert np.diff(table["mean"], 2) == pytest.approx(0, abs=1e-9)
    assert (np.diff(table["sd"]) > 0).all()


@pytest.mark.parametrize("interval", ["credible", "prediction"])
def test_a_missing_value_gives_a_row_of_nan(waves, wave_fit, interval):
    rows = waves.head(3).assign(z=[0, np.nan, 0]).set_axis(["p", "p", "q"])
    table = wave_fit.predict(rows, interval=interval)
    assert list(table.index) == ["p", "p", "q"]
    assert table.isna().all(axis=1).tolist() == table.isna().any(axis=1).tolist() == [False, True, False]
    assert np.isnan(wave_fit.predict_draws(rows, 4)).all(axis=0).tolist() == [False, True, False]
    assert wave_fit.predict(rows.iloc[[1]], interval=interval).isna().all(axis=None)
    assert wave_fit.predict(rows.iloc[:0], interval=interval).shape == (0, 4)
    assert wave_fit.predict_draws(rows.iloc[:0], 3).shape == (3, 0)


def test_transformations_are_the_training_ones(sleep):
    fit = spvmp.fit("Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", sleep)
    pd.testing.assert_frame_equal(fit.predict(sleep.iloc[[13]]), fit.predict().iloc[[13]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scale": "linc"}, "Did you mean 'link'"),
        ({"scale": "sigma"}, "scale must be"),
        ({"interval": "confidence"}, "'credible'"),
        ({"interval": "prediction", "scale": "link"}, "new observation"),
        ({"groups": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(line_fit, options, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        line_fit.predict(**options)
