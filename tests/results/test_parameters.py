import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spvmp


def test_a_line_has_students_t_posterior(line, line_fit):
    columns = np.column_stack([np.ones(len(line)), line.x])
    estimate, (squares,), *_ = np.linalg.lstsq(columns, line.y, rcond=None)
    freedom = len(line) - 3  # one fewer than usual, as the prior is flat in sigma and not its log
    scale = np.sqrt(squares / freedom * np.diag(np.linalg.inv(columns.T @ columns)))
    table = line_fit.parameters(level=0.9)
    assert list(table.columns) == ["mean", "sd", "lower", "upper"]
    assert table["mean"][:2].to_numpy() == pytest.approx(estimate)
    assert (table["upper"] - table["mean"])[:2].to_numpy() == pytest.approx(
        stats.t.ppf(0.95, freedom) * scale, rel=0.02
    )
    assert table.loc["sigma", "lower"] == pytest.approx(
        np.sqrt(squares / stats.chi2.ppf(0.95, freedom)), rel=0.02
    )


def test_draws_follow_the_table(sleep_fit):
    table, draws = sleep_fit.parameters(), sleep_fit.draws(20_000, seed=1)
    assert list(draws.columns) == list(table.index)
    assert set(table.index) == {
        "Intercept",
        "Days",
        "sd(Intercept | Subject)",
        "sd(Days | Subject)",
        "cor(Intercept, Days | Subject)",
        "sigma",
    }
    assert ((draws.mean() - table["mean"]).abs() < 0.03 * table["sd"]).all()
    assert ((draws.quantile(0.975) - table["upper"]).abs() < 0.1 * table["sd"]).all()
    pd.testing.assert_frame_equal(sleep_fit.draws(5, seed=3), sleep_fit.draws(5, seed=3))


def test_group_effects_are_near_lme4s(sleep_fit):
    effects = sleep_fit.group_effects().set_index(["group", "effect"])
    assert len(effects) == 36
    # ranef(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))
    assert effects.loc[(308, "Days"), "mean"] == pytest.approx(9.2, abs=0.5)
    assert effects.loc[(309, "Intercept"), "mean"] == pytest.approx(-40.4, abs=3)


def test_group_effects_add_up_to_the_predictions(sleep_fit):
    effects = sleep_fit.group_effects("Subject").query("group == 330")["mean"].to_numpy()
    row = {"Days": [4], "Subject": [330]}
    gap = sleep_fit.predict(row)["mean"] - sleep_fit.predict(row, groups=False)["mean"]
    assert gap.item() == pytest.approx(effects @ [1, 4])


def test_nested_groups_are_labelled_by_tuple(waves):
    fit = spvmp.fit("y ~ s(x) + (1 | f/g)", waves)
    assert ("a", 3) in fit.group_effects("f:g")["group"].tolist()
    with pytest.raises(spvmp.SpvmpError, match="'f', 'f:g'"):
        fit.group_effects()


def test_a_column_called_sigma_keeps_its_own_row(line):
    fit = spvmp.fit("y ~ sigma", line.rename(columns={"x": "sigma"}))
    assert list(fit.parameters().index) == ["Intercept", "`sigma`", "sigma"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.parameters(level=95), "between 0 and 1"),
        (lambda fit: fit.draws(0), "at least 1"),
        (lambda fit: fit.draws(10**10), "limit"),
        (lambda fit: fit.draws(5, seed="x"), "seed"),
        (lambda fit: fit.group_effects(), "no group terms"),
    ],
)
def test_bad_arguments_are_refused(line_fit, call, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        call(line_fit)
