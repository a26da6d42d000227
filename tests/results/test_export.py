import numpy as np
import pytest
from scipy.special import logsumexp

pytest.importorskip("arviz")


def test_arviz_gets_the_parameters_and_the_likelihood(sleep_fit):
    exported = sleep_fit.to_arviz(2000, seed=0, log_likelihood=True)
    table = sleep_fit.parameters()
    assert list(exported.posterior.data_vars) == list(table.index)
    assert float(exported.posterior["Days"].mean()) == pytest.approx(table.loc["Days", "mean"], abs=0.15)
    logs = exported.log_likelihood["Reaction"].to_numpy().reshape(2000, 180)
    # Importance sampling is another road to the leave-one-out scores.
    sampled = np.log(2000) - logsumexp(-logs, axis=0)
    assert np.median(np.abs(sampled - sleep_fit.loo()["elpd"])) < 0.01
