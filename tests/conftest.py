"""Data and fits that several files of tests share. Their truths are known."""

import gc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import spvmp

# With so many libraries loaded, frequent full collections take a good share of the time.
gc.set_threshold(50_000, 20, 20)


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


@pytest.fixture(scope="session")
def rows():
    """A response for each family. The groups of g are large, those of few are small, and h crosses both."""
    rng, count = np.random.default_rng(0), 2400
    x, z = rng.uniform(size=count), rng.normal(size=count)
    g, few, h = rng.integers(30, size=count), rng.permutation(count) // 6, rng.integers(8, size=count)
    shared = np.sin(2 * np.pi * x) + 0.4 * z
    eta = shared + rng.normal(0, 0.7, 30)[g]
    responses = {
        "y": rng.normal(eta + rng.normal(0, 0.5, 8)[h]),
        "success": rng.binomial(1, expit(eta)),
        "scarce": rng.binomial(1, expit(shared + rng.normal(0, 1.3, count // 6)[few])),
        "events": rng.poisson(np.exp(eta / 2)),
        "clumps": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta / 2))),
        "size": rng.gamma(4, np.exp(eta / 2) / 4),
    }
    f, w = rng.choice(["a", "b", "c"], count), rng.integers(1, 4, count)
    return pd.DataFrame({"x": x, "z": z, "f": f, "g": g, "few": few, "h": h, "w": w, **responses})


@pytest.fixture(scope="session")
def gap(rows):
    """How far one fit lies from another, in the other's posterior standard deviations."""

    def largest(found, wanted):
        shifts = (found[["mean", "sd"]] - wanted[["mean", "sd"]]).abs().max(axis=1, skipna=False)
        return (shifts / wanted["sd"]).max(skipna=False)

    def gap(fit, reference, fixed_only=False):
        tables = [each.parameters() for each in (fit, reference)]
        if fixed_only:
            tables = [table[~table.index.str.startswith("sd(")] for table in tables]
        curves = (each.predict(rows[:200], scale="link", groups=not fixed_only) for each in (fit, reference))
        return np.max([largest(*tables), largest(*curves)])

    return gap
