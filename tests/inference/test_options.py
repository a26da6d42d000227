"""The record of options, and what chooses among them."""

import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import tuning
from graphs import model, node, simulated
from numpy.testing import assert_allclose

from spvmp import inference
from spvmp.inference.engine import infer
from spvmp.inference.options import DEFAULTS, SizeClass


def names(record):
    for field in fields(record):
        yield field.name
        if is_dataclass(value := getattr(record, field.name)):
            yield from names(value)


def test_every_option_is_read():
    paths = (path for path in Path(inference.__file__).parent.rglob("*.py") if path.name != "options.py")
    read = {name for path in paths for name in re.findall(r"\.(\w+)", path.read_text(encoding="utf-8"))}
    assert {*names(DEFAULTS), *names(DEFAULTS.size_classes[0])} <= read


def test_the_options_limit_the_mixture():
    graph = model("gaussian", *simulated("gaussian"))
    assert len(infer(graph, True).mixture.weights) > 4
    assert len(infer(graph, True, options=tuning.options(most_components=4)).mixture.weights) == 4


@pytest.mark.parametrize(("family", "n_points"), [("gaussian", 128), ("logistic", 16)])
def test_rows_only_count_towards_the_size_if_their_messages_change(family, n_points):
    classes = SizeClass(np.inf, 10, 0.04, 128, 4), SizeClass(np.inf, np.inf, 0.04, 16, 4)
    options = tuning.options(size_classes=classes, importance={"most_batches": 1})
    assert infer(model(family, *simulated(family)), True, options=options).integral.n_points == n_points


@pytest.mark.parametrize("size_class", DEFAULTS.size_classes)
def test_every_size_class_is_close_to_a_far_finer_integration(size_class):
    graph = model("gaussian", *simulated("gaussian", n_groups=30, size=8))

    def moments(only, **changes):
        mixture = infer(graph, True, options=tuning.options(size_classes=(only,), **changes)).mixture
        logs = np.log(np.einsum("sii->si", mixture.draws[node(graph, "u0")]))
        return logs.mean(axis=0), logs.std(axis=0)

    mean, sd = moments(SizeClass(np.inf, np.inf, 0, 512, 9), importance={"points_per_further_axis": 512})
    our_mean, our_sd = moments(
        SizeClass(np.inf, np.inf, size_class.least_sd, size_class.most_points, size_class.most_fine_axes)
    )
    assert_allclose((our_mean - mean) / sd, 0, atol=0.1)
    assert_allclose(our_sd, sd, rtol=0.1)
