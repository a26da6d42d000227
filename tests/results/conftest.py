"""Fits that several files of tests share. Their truths are known."""

import numpy as np
import pandas as pd
import pytest

import spvmp


@pytest.fixture(scope="session")
def sleep():
    return spvmp.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def sleep_fit(sleep):
    return spvmp.fit("Reaction ~ Days + (Days | Subject)", sleep)


@pytest.fixture(scope="session")
def line():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 20)
    return pd.DataFrame({"x": x, "y": 3 + 2 * x + rng.normal(size=20)})


@pytest.fixture(scope="session")
def line_fit(line):
    """Its priors are flat in the coefficients and in sigma, so its posterior is known in closed form."""
    return spvmp.fit("y ~ x", line, priors="diffuse")


@pytest.fixture(scope="session")
def waves():
    """Level a follows sin(x), and level b follows 1 + cos(x)."""
    rng = np.random.default_rng(2)
    count = 600
    frame = pd.DataFrame(
        {
            "x": rng.uniform(0, 6, count),
            "z": rng.normal(size=count),
            "f": rng.choice(["a", "b"], count),
            "g": rng.integers(20, size=count),
            "t": rng.uniform(1, 4, count),
        }
    )
    eta = np.where(frame.f == "a", np.sin(frame.x), 1 + np.cos(frame.x)) + 0.3 * frame.z
    eta += rng.normal(0, 0.4, 20)[frame.g]
    return frame.assign(
        y=eta + rng.normal(0, 0.2, count),
        count=rng.poisson(frame.t * np.exp(eta)),
        yes=rng.random(count) < 1 / (1 + np.exp(-eta)),
        wins=(wins := rng.binomial(12, 1 / (1 + np.exp(-eta)))),
        losses=12 - wins,
    )


@pytest.fixture(scope="session")
def wave_fit(waves):
    return spvmp.fit("y ~ z + f + s(x, by=f) + (1 | g)", waves)


@pytest.fixture(scope="session")
def count_fit(waves):
    return spvmp.fit("count ~ z + f + s(x, by=f) + offset(log(t)) + (1 | g)", waves, "poisson")
