"""A released program's own function keeps its meaning when the formula language gains that name."""

import numpy as np
import pytest

import spvmp


@pytest.mark.parametrize("name", ["quantile", "strata"])
def test_the_callers_function_wins(name, tmp_path):
    data, functions = spvmp.datasets.load("sleepstudy"), {name: lambda days, cap: np.minimum(days, cap)}
    theirs = spvmp.fit(f"Reaction ~ {name}(Days, 5)", data, functions=functions)
    theirs.save(tmp_path / "fit")
    found = spvmp.load(tmp_path / "fit", functions=functions).predict(data)
    assert found.to_numpy() == pytest.approx(spvmp.fit("Reaction ~ pmin(Days, 5)", data).predict().to_numpy())
