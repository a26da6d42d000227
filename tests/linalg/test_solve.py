"""Every structured operation against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from structures import KINDS, positive_definite, problem

from spvmp.distributions.normal import Normal, NormalMessage
from spvmp.linalg.arrowhead.draws import draw_coefficients
from spvmp.linalg.arrowhead.merging import Merger
from spvmp.linalg.arrowhead.solve import solve
from spvmp.linalg.kernels import blocks
from spvmp.linalg.sparse.rows import CompiledRows, NumpyRows, arrange
from spvmp.linalg.sparse.sparse_rows import GroupRows

SCALE = 1.7


def solved(case, backend=arrange, scale=SCALE):
    rows = backend(case.layout, case.rows)
    products = rows.cross_products(case.w, case.h)
    return rows, products, solve(case.layout, scale, products, case.ridges)[0]


def dense_moments(case, as_drawn=False):
    precision, linear = case.natural_parameters(SCALE)
    mean, layout = np.linalg.solve(precision, linear), case.layout
    if layout.crossings:
        # Partial factorisation: with the root integrated out, drop the ties between chains.
        root, rest = slice(0, layout.n_root), slice(layout.n_root, None)
        through_root = precision[rest, root] @ np.linalg.solve(precision[root, root], precision[root, rest])
        chain_of = np.zeros(layout.size)
        for number, chain in enumerate(layout.chains):
            for place in chain:
                layout.effects(chain_of, layout.levels[place].factor)[:] = number
        same_chain = np.equal.outer(chain_of[rest], chain_of[rest])
        precision[rest, rest] = np.where(same_chain, precision[rest, rest], through_root)
        if as_drawn:  # the chains are then independent given the root
            covariance = np.linalg.inv(precision)
            tied = covariance[rest, root] @ np.linalg.solve(covariance[root, root], covariance[root, rest])
            covariance[rest, rest] = np.where(same_chain, covariance[rest, rest], tied)
            return mean, covariance
    return mean, np.linalg.inv(precision)


@pytest.mark.parametrize(
    ("kind", "chains", "kept"),
    [
        ("nested", [3], 0),
        ("nested_and_crossed", [2], 1),
        ("partial", [1, 1], 1),
        ("partial_nested", [2, 1], 0),
    ],
)
def test_the_problems_reach_each_route(kind, chains, kept):
    layout = problem(kind).layout
    assert [len(chain) for chain in layout.chains] == chains
    assert len(layout.kept) == kept


@pytest.mark.parametrize(
    ("kind", "backend"),
    [(kind, CompiledRows) for kind in KINDS] + [(kind, NumpyRows) for kind in KINDS if kind != "sparse"],
)
def test_solve_equals_dense(kind, backend):
    case = problem(kind)
    rows, products, gaussian = solved(case, backend)
    mean, covariance = dense_moments(case)
    matrix = case.dense()
    variances = np.einsum("ij,jk,ik->i", matrix, covariance, matrix)
    assert_allclose(gaussian.mean, mean, atol=1e-5 if case.layout.crossings else 1e-10)
    assert_allclose(gaussian.log_det, np.linalg.slogdet(covariance)[1])
    assert_allclose(rows.moments(gaussian), [matrix @ gaussian.mean, variances], atol=1e-10)
    fitted = matrix @ gaussian.mean
    for source in None, NormalMessage(products, SCALE, tuple(case.ridges)):
        expected = case.h @ fitted - case.w @ (fitted**2 + variances) / 2
        assert_allclose(Normal(gaussian, source).quadratic(products), expected)
    for ridge in case.ridges:
        size = len(ridge.precision)
        runs = ridge.part.of(case.layout, np.arange(case.layout.size)).reshape(-1, size)
        second = sum(covariance[np.ix_(run, run)] + np.outer(mean[run], mean[run]) for run in runs)
        assert_allclose(Normal(gaussian).second_moment(ridge.part, size), second, atol=1e-4)


@pytest.mark.parametrize("kind", ["crossed", "sparse"])
def test_new_rows_may_pair_any_groups_or_none(kind):
    case, rng = problem(kind), np.random.default_rng(1)
    groups = [GroupRows(rng.permutation(part.codes) - 1, part.values) for part in case.rows.groups]
    new = replace(case.rows, groups=tuple(groups))
    mean, covariance = dense_moments(case)
    matrix = case.dense(new)
    expected = matrix @ mean, np.einsum("ij,jk,ik->i", matrix, covariance, matrix)
    assert_allclose(arrange(case.layout, new).moments(solved(case)[2]), expected, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_dense_moments(kind):
    case = problem(kind)
    some = case.rows.take(slice(0, 12))
    groups = [np.unique(part.codes) for part in some.groups]
    shared, effects = draw_coefficients(solved(case)[2], groups, 100_000, np.random.default_rng(2))
    draws = some.shared_columns(case.layout.transform @ shared)
    for part, codes, own in zip(some.groups, groups, effects, strict=True):
        draws += np.einsum("iq,iqs->is", part.values, own[codes.searchsorted(part.codes)])
    mean, covariance = dense_moments(case, as_drawn=True)
    matrix = case.dense(some)
    expected = matrix @ covariance @ matrix.T
    sds = np.sqrt(np.diag(expected))
    assert_allclose((draws.mean(axis=1) - matrix @ mean) / sds, 0, atol=0.015)
    assert_allclose((np.cov(draws) - expected) / np.outer(sds, sds), 0, atol=0.02)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.startswith("partial")])
def test_merging_keeps_the_moments_of_the_mixture(kind):
    case = problem(kind)
    rows, _, first = solved(case, scale=1.0)
    second = solved(case, scale=1.3)[2]
    merger = Merger(first)
    merger.add(first, 1.0)
    merger.add(second, 3.0)
    (mean_a, variance_a), (mean_b, variance_b) = rows.moments(first), rows.moments(second)
    means, variances = rows.moments(merger.merged())
    assert_allclose(means, (mean_a + 3 * mean_b) / 4, atol=1e-12)
    assert_allclose(variances, (variance_a + 3 * variance_b) / 4 + 3 / 16 * (mean_a - mean_b) ** 2, rtol=0.01)


def test_merging_weighs_the_slopes_that_are_the_references_own():
    case = problem("nested")
    first, second = solved(case, scale=1.0)[2], solved(case, scale=3.0)[2]
    merger, batch = Merger(first), Merger(first)
    merger.add(first, 1.0)
    assert merger.merged().slopes is first.slopes
    batch.add(first, 1.0)
    batch.add(second, 3.5)
    merger.absorb(batch, 2.0)
    for merged, a, b in zip(merger.merged().slopes, first.slopes, second.slopes, strict=True):
        assert_allclose(merged, 0.3 * a + 0.7 * b, atol=1e-12)


def test_block_kernels_equal_numpy():
    rng = np.random.default_rng(3)
    stack = np.tile([positive_definite(rng, 3) for _ in range(50)], (100, 1, 1))
    other = rng.normal(size=(5000, 3, 5))
    inverse, log_det, _ = blocks.invert_blocks((stack - np.eye(3)) / 2, 2.0, np.eye(3))
    assert_allclose(inverse, np.linalg.inv(stack), atol=1e-10)
    assert_allclose(log_det, np.linalg.slogdet(stack)[1].sum())
    assert_allclose(blocks.multiply(stack, other), stack @ other, atol=1e-12)
    assert_allclose(blocks.multiply_transposed(other, other), other @ other.transpose(0, 2, 1), atol=1e-12)


def test_an_improper_distribution_is_noticed():
    with pytest.raises(np.linalg.LinAlgError):
        solved(problem("grouped"), scale=-1.0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "plain"])
@pytest.mark.parametrize(("changed", "reused"), [("smooth", True), ("groups", False), ("rows", False)])
def test_an_earlier_elimination_serves_only_where_it_is_right(kind, changed, reused):
    case = problem(kind)
    rows, products, _ = solved(case)
    earlier = solve(case.layout, SCALE, products, case.ridges)[1]
    if changed == "rows":
        case.w = case.w[::-1].copy()
        products = rows.cross_products(case.w, case.h)
    else:
        place = 1 if changed == "smooth" else 2 + case.layout.levels[0].factor
        case.ridges[place] *= 3.0
    gaussian, later = solve(case.layout, SCALE, products, case.ridges, earlier)
    chain = case.layout.chains[0]
    assert (later[chain] is earlier[chain]) == reused
    (mean, covariance), matrix = dense_moments(case), case.dense()
    assert_allclose(gaussian.mean, mean, atol=1e-5)
    assert_allclose(gaussian.log_det, np.linalg.slogdet(covariance)[1])
    assert_allclose(rows.moments(gaussian)[1], np.einsum("ij,jk,ik->i", matrix, covariance, matrix))


@pytest.mark.parametrize("kind", KINDS)
def test_rows_times_coefficients_equal_dense(kind):
    case, rng = problem(kind), np.random.default_rng(4)
    layout, coefficients = case.layout, rng.normal(size=case.layout.size)
    groups = tuple(GroupRows(part.codes - 1, part.values) for part in case.rows.groups)  # some are unseen
    some = replace(case.rows, groups=groups).take(rng.permutation(50))
    effects = [layout.effects(coefficients, factor) for factor in range(len(groups))]
    found = some.times(layout.transform @ coefficients[: layout.n_shared], effects)
    assert_allclose(found, case.dense(some) @ coefficients)
