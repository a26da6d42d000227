"""Cross-products that are moved to another layout equal those made there from the rows."""

from dataclasses import replace

import numpy as np
import pytest
from structures import KINDS, problem

from spvmp.linalg.arrowhead.moving import move
from spvmp.linalg.arrowhead.planning import Links, plan
from spvmp.linalg.sparse.rows import arrange


def assert_equal(found, wanted):
    for name in "linear", "root":
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-12)
    for a, b in zip(found.blocks + found.borders, wanted.blocks + wanted.borders, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
    for a, b in zip(found.crossings, wanted.crossings, strict=True):
        np.testing.assert_allclose(a.toarray(), b.toarray(), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("exact_root", [0, 6, 1000])
def test_both_ways_between_layouts(kind, exact_root):
    case = problem(kind)
    shapes = case.layout.shapes
    layouts = case.layout, plan(case.layout.transform, shapes, Links.of(case.rows, 9, shapes), exact_root)
    first, second = (arrange(layout, case.rows).cross_products(case.w, case.h) for layout in layouts)
    assert_equal(move(first, *layouts), second)
    assert_equal(move(second, *layouts[::-1]), first)


@pytest.mark.parametrize("kind", KINDS)
def test_to_a_layout_with_more_groups(kind):
    case = problem(kind)
    early = np.all([np.ones(len(case.w), bool), *(part.codes < 12 for part in case.rows.groups)], axis=0)
    rows = case.rows.take(early)
    shapes = tuple((int(part.codes.max()) + 1, part.values.shape[1]) for part in rows.groups)
    old = plan(case.layout.transform, shapes, Links.of(rows, 9, shapes))
    products = arrange(old, rows).cross_products(case.w[early], case.h[early])
    case = replace(case, w=case.w * early, h=case.h * early)
    wanted = arrange(case.layout, case.rows).cross_products(case.w, case.h)
    assert_equal(move(products, old, case.layout), wanted)
