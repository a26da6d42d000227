import dataclasses

import numpy as np
import pandas as pd
import pytest
from samples import dense, refused, sample

from spvmp.design import learn
from spvmp.design.data.frames import Table
from spvmp.design.learning import learn_from, prepare
from spvmp.design.passes import in_memory
from spvmp.families import Gaussian

DATA = sample().assign(
    h=lambda d: pd.Categorical(d.h, ["v", "w", "u"]),
    when=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.x * 9, unit="D"),
)
FORMULAS = [
    "y ~ h * poly(z, 2) + f + s(when, by=f, k=5) + s(z, t, k=9) + (scale(z) + s(x, k=5) | g:h) + offset(t)",
    "sigma ~ I(x - median(x)) + (1 | g)",
]


def leaves(state):
    if dataclasses.is_dataclass(state):
        state = [getattr(state, field.name) for field in dataclasses.fields(state)]
    if isinstance(state, dict | list | tuple):
        for part in state.values() if isinstance(state, dict) else state:
            yield from leaves(part)
    else:
        yield state


@pytest.mark.parametrize("cuts", [[1], [40, 40, 41, 100]])
def test_the_design_does_not_depend_on_how_rows_are_split(cuts):
    whole, training = learn(FORMULAS, DATA, weights="day")
    ordered = DATA.sort_values(["f", "g"])
    request = prepare(FORMULAS, Table(DATA), Gaussian(), {})
    parts = [ordered.iloc[rows] for rows in np.split(np.arange(len(DATA)), cuts)]
    split = learn_from(request, in_memory([request.read(Table(part), "day")[0] for part in parts]))
    for place, rows in enumerate(split.observe(DATA, "day").rows):
        expected = training.rows[place].matrix
        np.testing.assert_allclose(
            dense(rows.matrix, split.predictors[place]), dense(expected, whole.predictors[place]), atol=1e-7
        )
        np.testing.assert_array_equal(rows.matrix.groups[0].codes, expected.groups[0].codes)
        np.testing.assert_allclose(rows.matrix.groups[0].values, expected.groups[0].values, atol=1e-9)


def test_the_design_is_plain_data_and_holds_no_row():
    for leaf in leaves(learn(FORMULAS, DATA)[0]):
        assert leaf is None or type(leaf) in (bool, int, float, str, slice, np.ndarray)
        assert not isinstance(leaf, np.ndarray) or (leaf.dtype != object and len(DATA) not in leaf.shape)


def test_group_effects_are_whitened_and_map_back():
    design, training = learn(["y ~ (x + h | g) + (0 + z + t || g)"], DATA)
    (factor,), (rows,) = design.predictors[0].factors, training.rows[0].matrix.groups
    assert [block.names for block in factor.blocks] == [("Intercept", "x", "h[T.u]"), ("z",), ("t",)]
    assert [factor.labels[code] for code in rows.codes] == list(DATA.g)
    block, user = factor.blocks[0], np.column_stack([np.ones(len(DATA)), DATA.x, DATA.h == "u"])
    values = rows.values[:, block.columns]
    np.testing.assert_allclose(values.T @ values / len(DATA), np.eye(3), atol=1e-12)
    np.testing.assert_allclose(values, user @ block.to_user, atol=1e-12)
    np.testing.assert_allclose(block.scales, [1, *user.std(axis=0)[1:]])


def test_new_groups_are_numbered_apart_or_appended():
    design, _ = learn(["y ~ (1 | g)"], DATA)
    new = pd.DataFrame({"y": 0.0, "g": [50, 3, -7, 50]})
    assert list(design.rows(new).rows[0].matrix.groups[0].codes) == [-3, 3, -2, -3]
    assert list(design.rows(new[[]], groups=False).rows[0].matrix.groups[0].codes) == [-1] * 4
    extended, training = design.extend(new)
    assert extended.predictors[0].factors[0].labels == [*range(12), -7, 50]
    assert list(training.rows[0].matrix.groups[0].codes) == [13, 3, 12, 13]
    assert design.predictors[0].factors[0].n_groups == 12


def test_variables_are_described():
    variables = learn(["y ~ log(x) + C(day) + h + when + (1 | g)"], DATA)[0].variables
    kinds = {name: each.kind for name, each in variables.items()}
    assert kinds == {"x": "number", "day": "factor", "h": "factor", "when": "date", "g": "factor"}
    assert variables["x"].typical == pytest.approx(DATA.x.mean())
    assert variables["day"].typical == DATA.day.mode()[0]
    assert list(variables["h"].level_values) == ["v", "u"]


@pytest.mark.parametrize(
    "call", ["__import__('os')", "eval('1')", "np.load('x')", "x.__class__()", "open(f)"]
)
def test_a_formula_runs_only_our_functions_and_the_callers(call):
    with refused("There is no function"):
        learn([f"y ~ {call}"], DATA)


def test_a_design_is_bound_only_to_all_its_functions():
    design, _ = learn(["y ~ twice(x)"], DATA, functions={"twice": lambda x: 2 * x, "unused": print})
    assert list(design.functions) == ["twice"]
    with refused("functions="):
        design.bind({})
    assert design.bind(design.functions).rows(DATA).complete.all()
