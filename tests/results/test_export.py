import numpy as np
import pytest
from scipy.special import logsumexp

import spvmp

pytest.importorskip("arviz")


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
