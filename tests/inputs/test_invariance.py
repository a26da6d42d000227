"""The fit depends on what the rows say, not on how they are written down."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_agree, assert_same_fit, fit, sample

quick = settings(max_examples=4, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 1000)
responses = st.sampled_from([("y", "gaussian"), ("count", "poisson"), ("won", "logistic")])
terms = st.sampled_from(
    [
        "s(x, k=8) + f * z + (1 | g)",
        "f + s(x, by=f, k=5) + (0 + z | g)",
        "s(x, by=z, k=6) + (1 | g/h)",
        "te(x, t, k=4) + poly(z, 2)",
        "s(x, bs='cc', k=6) + (scale(z) | g)",
    ]
)
# Variances are integrated over a set of points, which rounding errors may shift a little.
TOLERANCE = 0.03


@quick
@given(seeds, responses, terms)
def test_row_order(seed, response, right):
    data, formula = sample(seed=seed), f"{response[0]} ~ {right}"
    shuffled = fit(formula, data.sample(frac=1, random_state=seed), response[1])
    assert_agree(shuffled.predict().sort_index(), fit(formula, data, response[1]).predict(), TOLERANCE)


@quick
@given(seeds, responses, terms, st.permutations(range(12)), st.permutations("pqr"))
def test_labels(seed, response, right, groups, levels):
    data, formula = sample(seed=seed), f"{response[0]} ~ {right}"
    renamed = data.assign(
        g=[f"id{groups[g]}" for g in data.g], f=data.f.map(dict(zip("abc", levels, strict=True)))
    )
    assert_same_fit(fit(formula, renamed, response[1]), fit(formula, data, response[1]), TOLERANCE)


@quick
@given(seeds, responses, terms, st.floats(-8, 8), st.floats(-1e6, 1e6))
def test_units_and_origin(seed, response, right, power, shift):
    data, formula = sample(seed=seed), f"{response[0]} ~ {right}"
    moved = data.assign(x=(data.x + shift) * 10**power, z=data.z / 10**power)
    assert_same_fit(fit(formula, moved, response[1]), fit(formula, data, response[1]), TOLERANCE)


@quick
@given(seeds, responses, terms)
def test_weights_are_repeated_rows(seed, response, right):
    data, formula = sample(seed=seed), f"{response[0]} ~ {right}"
    weights = np.random.default_rng(seed).integers(0, 4, len(data))
    weighted = fit(formula, data, response[1], weights=weights)
    repeated = fit(formula, data.loc[data.index.repeat(weights)], response[1])
    assert_agree(weighted.predict(), repeated.predict(data[weights > 0]), TOLERANCE)
    assert_agree(weighted.parameters(), repeated.parameters(), TOLERANCE)


@quick
@given(seeds, st.sampled_from(["logistic", "probit"]), terms)
def test_counts_are_expanded_rows(seed, family, right):
    rng = np.random.default_rng(seed)
    data = sample(seed=seed).assign(n=rng.integers(0, 5, 120))
    data["k"] = rng.binomial(data.n, 0.3 + 0.4 * data.won)
    expanded = data.loc[data.index.repeat(data.n)]
    expanded = expanded.assign(won=expanded.groupby(level=0).cumcount() < expanded.k)
    counted, binary = fit(f"cbind(k, n - k) ~ {right}", data, family), fit(f"won ~ {right}", expanded, family)
    assert_agree(counted.predict(scale="link"), binary.predict(data[data.n > 0], scale="link"), TOLERANCE)
    assert_agree(counted.parameters(), binary.parameters(), TOLERANCE)
