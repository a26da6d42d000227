"""Survival data and calls that must be refused or warned of."""

import numpy as np
import pandas as pd
import pytest

import spvmp

LUNG = spvmp.datasets.load("lung").assign(
    text=lambda rows: np.where(rows["status"] == 2, "dead", "alive"),
    date=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"], "D"),
    row=np.arange(228),
)


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("Surv(time - 100, status) ~ age", "cox", "a negative time"),
        ("Surv(time - 5, status) ~ age", "weibull", "greater than zero"),
        ("Surv(time, 200, status) ~ age", "cox", "a stop that is not after its start"),
        ("Surv(time, time - 1, type='interval2') ~ age", "weibull", "ends before it starts"),
        ("Surv(time, status * (age > 50)) ~ sex", "cox", "not clear which is the event"),
        ("Surv(time, status + 2) ~ age", "cox", "Say which value is the event"),
        ("Surv(time, text) ~ age", "cox", "Say which value is the event"),
        ("Surv(time, status > 2) ~ age", "weibull", "no events"),
        ("Surv(date, status) ~ age", "cox", "holds dates"),
        ("Surv(time, status, type='interval') ~ age", "weibull", "cannot be read"),
        ("Surv(time, evnt=status) ~ age", "weibull", "Did you mean 'event'"),
        ("Surv(time, status, type='left') ~ age", "cox", "only right censoring"),
        ("Surv(time, status) ~ age", "poisson", "cannot be censored"),
        ("time ~ age", "cox", r"Surv\(time, status\)"),
        ("Surv(time, status) ~ 0 + age", "cox", "intercept's place"),
        ("Surv(time, status) ~ strata(sex)", "weibull", "only the cox family"),
        ("Surv(time, status) ~ factor(sex) + strata(sex)", "cox", "constant within its strata"),
        ("Surv(time, status) ~ strata(sex) + strata(text)", "cox", r"strata\(sex, text\)"),
        ("Surv(time, status) ~ age + strata(row)", "cox", "the limit is 100"),
    ],
)
def test_is_refused(formula, family, words):
    with pytest.raises(spvmp.SpvmpError, match=words):
        spvmp.fit(formula, LUNG, family)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_level_with_no_events_is_separated(family):
    data = LUNG.assign(f=np.where((LUNG["status"] == 1) & (LUNG["sex"] == 2), "safe", "other"))
    with pytest.warns(spvmp.SpvmpWarning, match="Separation.*f = 'safe'"):
        fit = spvmp.fit("Surv(time, status) ~ age + f", data, family)
    assert fit.converged
    assert fit.parameters()["mean"].abs().max() < 30


def test_questions_that_have_no_answer_are_refused():
    cox, plain = spvmp.fit("Surv(time, status) ~ age", LUNG, "cox"), spvmp.fit("time ~ age", LUNG)
    uncensored = spvmp.fit("Surv(time) ~ age", LUNG, "weibull")
    for call, words in [
        (lambda: plain.survival(), "needs a time to an event"),
        (lambda: cox.survival(times=[-1]), "not negative"),
        (lambda: cox.survival(times=["soon"]), "list of numbers"),
        (lambda: cox.survival(times=pd.to_timedelta([1], "D")), "no known unit"),
        (lambda: cox.predict(scale="survival"), "needs a time"),
        (lambda: cox.plot_survival("age"), "at most 12"),
        (lambda: spvmp.compare({"a": cox, "b": uncensored}), "censoring differ"),
    ]:
        with pytest.raises(spvmp.SpvmpError, match=words):
            call()
