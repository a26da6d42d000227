"""The predictive density of each whole group of rows, had it been left out, without refitting.

At each draw of the other unknowns, the effects that belong to the group alone are integrated out against
their prior, by a Laplace approximation and quadrature about it. The score is the harmonic mean of those
marginal likelihoods: integrated importance sampling (Li and others, 2016).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spvmp.arguments import brief
from spvmp.arrays import Array
from spvmp.design.data.frames import Table
from spvmp.design.rows import Training
from spvmp.distributions.quadrature import gauss_hermite, quasi_normals
from spvmp.errors import SpvmpError
from spvmp.linalg.kernels.threads import blas, spans
from spvmp.posterior.draws import ModelDraws, model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take
from spvmp.results.effects.group_choice import GivenPredictors

# Many rows need few draws, as no one group then moves the rest of the model far.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2000, 100, 1_000_000
_AT_ONCE = 1 << 17
_NEWTON_STEPS, _HALVINGS, _SETTLED = 20, 8, 1e-2
_NODES, _POINTS = 7, 16
_MOST_EFFECTS = 400
# Importance weights with a heavier tail than this converge too slowly (Vehtari and others, 2024).
_MOST_SHAPE = 0.7


def labels_of(fits: list[tuple[FittedModel, Training]], group: Any, data: Any) -> pd.Index:
    """Each row's group: that of a grouping factor, or its value in any column. The fits share their rows."""
    if not isinstance(group, str):
        raise SpvmpError(f"group must name a grouping factor or a column, not {brief(group)}.")
    for model, rows in fits:
        for predictor, own in zip(model.design.predictors, rows.rows, strict=True):
            for factor, part in zip(predictor.factors, own.matrix.groups, strict=True):
                if factor.name == group:
                    return pd.Index(factor.labels, name=group, tupleize_cols=False)[part.codes]
        if group in rows.frame:
            return pd.Index(rows.frame[group], name=group)
    if data is None:
        raise SpvmpError(
            f"{group!r} is neither a grouping factor nor a column that the model uses. To leave out the "
            "groups of another column, pass the fitted rows as data."
        )
    column, index = Table(data).select([group])[group], fits[0][1].frame.index
    if len(column) > len(index):
        if not column.index.is_unique:
            raise SpvmpError("Some rows were dropped, and the data's index repeats. Give it a unique one.")
        column = column.loc[index]
    if column.isna().any():
        raise SpvmpError(f"{group} is missing in some fitted rows. Give each of them a group.")
    return pd.Index(column, name=group)


@dataclass(frozen=True)
class _Local:
    """A factor's groups that lie within one left-out group. `slots` numbers them there, by row, or is -1."""

    place: int
    number: int
    slots: Array
    counts: Array
    precisions: Array


@blas.serial()
def scores(model: FittedModel, rows: Training, labels: pd.Index) -> pd.DataFrame:
    if not model.family.true_density:
        raise SpvmpError(f"A {model.family.name} is fitted by a loss, so only single rows can be left out.")
    codes, names = pd.factorize(labels, sort=True)
    if len(names) < 2:
        raise SpvmpError(f"All the rows have one value of {labels.name}, so none would be left to fit.")
    local = list(_local_factors(model, rows, codes))
    batches = list(_batches(rows, codes, local))
    count = int(np.clip(_MOST_VALUES // len(codes), _FEWEST_DRAWS, _MOST_DRAWS))
    log_weights, shared = np.empty((len(names), count)), dict(enumerate(_without(rows, local).rows))
    with np.errstate(all="ignore"):
        for draws in model_draws(model, count, np.random.default_rng(0), shared):
            for batch in batches:
                log_weights[np.ix_(batch.groups, draws.places)] = -batch.log_marginals(draws, local)
    # Hill's estimate of the Pareto shape of the largest weights.
    tail = np.sort(log_weights, axis=1)[:, -int(min(count / 5, 3 * np.sqrt(count))) :]
    columns = {
        "elpd": np.log(count) - logsumexp(log_weights, axis=1),
        "rows": np.bincount(codes),
        "reliable": (tail[:, 1:].mean(axis=1) - tail[:, 0] < _MOST_SHAPE)
        & ~_owns_a_level(model, rows, codes),
    }
    return pd.DataFrame(columns, names.rename(labels.name))


def _owns_a_level(model: FittedModel, rows: Training, codes: Array) -> Array:
    """Which groups hold all the rows of some level of a fixed factor. No other row speaks for them."""
    found = np.zeros(codes.max() + 1, bool)
    for basis, own in zip(model.design.bases, rows.rows, strict=True):
        for start in np.cumsum([0, *(block.width for block in basis.shared.blocks[:-1])]):
            owners, inside = _owners(own.matrix.columns[:, start], codes)
            found[owners[inside]] = True
    return found


def _owners(levels: Array, codes: Array) -> tuple[Array, Array]:
    """For each level: a group that has it, and whether just one does."""
    owners = np.zeros(levels.max() + 1, int)
    owners[levels] = codes
    return owners, (np.bincount(levels, owners[levels] != codes) == 0) & (np.bincount(levels) > 0)


def _local_factors(model: FittedModel, rows: Training, codes: Array) -> Iterator[_Local]:
    for place, own in enumerate(rows.rows):
        for number, part in enumerate(own.matrix.groups):
            owners, inside = _owners(part.codes, codes)
            if inside.any():
                slots = np.full(len(owners), -1)
                slots[inside] = pd.Series(owners[inside]).groupby(owners[inside]).cumcount()
                counts = np.bincount(owners[inside], minlength=codes.max() + 1)
                covariances = model.between_groups(place, number)
                floor = 1e-12 * np.einsum("sii->s", covariances)[:, None, None] * np.eye(part.values.shape[1])
                yield _Local(place, number, slots[part.codes], counts, np.linalg.inv(covariances + floor))


def _without(rows: Training, local: list[_Local]) -> Training:
    """The rows without their local effects."""
    parts = list(rows.rows)
    for each in local:
        groups = list(parts[each.place].matrix.groups)
        part = groups[each.number]
        groups[each.number] = replace(part, codes=np.where(each.slots < 0, part.codes, -1).astype(np.int32))
        parts[each.place] = replace(
            parts[each.place], matrix=replace(parts[each.place].matrix, groups=tuple(groups))
        )
    return replace(rows, rows=tuple(parts))


@dataclass(frozen=True)
class _Batch:
    """Groups padded to one size with rows of no weight, and to `counts` groups of each local factor.

    `weights` is (groups, rows). For each predictor with local effects, `columns` is (groups, rows, effects).
    """

    groups: Array
    rows: Training
    weights: Array
    counts: list[int]
    columns: Mapping[int, Array]

    def log_marginals(self, draws: ModelDraws, local: list[_Local]) -> Array:
        """(groups, draws)."""
        rows = dict(enumerate(self.rows.rows))
        etas = {place: draws.predictor(place, each) for place, each in rows.items()}
        shape = *self.weights.shape, len(draws.places)

        def log_densities(moved: Mapping[int, Array]) -> Array:
            values = {place: etas[place] + each.reshape(-1, shape[2]) for place, each in moved.items()}
            at = GivenPredictors.of(draws, {**etas, **values})
            given = at.given(rows, self.rows.known)
            logs = draws.model.family.log_density(self.rows.response[:, None], at.values[MEAN], given)
            return self.weights[..., None] * np.nan_to_num(logs, nan=-1e100, neginf=-1e100).reshape(shape)

        if not self.columns:
            return log_densities({}).sum(axis=1)
        prior = self._prior(local, draws.picks)

        def shifts(effects: Array) -> dict[int, Array]:
            return {place: each @ effects.transpose(0, 2, 1) for place, each in self.columns.items()}

        def log_joint(effects: Array) -> Array:
            penalty = ((effects[..., None, :] @ prior)[..., 0, :] * effects).sum(axis=2)
            return log_densities(shifts(effects)).sum(axis=1) - penalty / 2

        width = draws.model.family.width(draws.given(rows, self.rows.known))
        steps = {
            k: 1e-3 * np.broadcast_to(1.0 if k else width, etas[k].shape).reshape(shape) for k in self.columns
        }
        effects = np.zeros((shape[0], shape[2], prior.shape[1]))
        height = log_joint(effects)
        for _ in range(_NEWTON_STEPS):
            moved = shifts(effects)
            centre, gradient, precision = log_densities(moved), -(prior @ effects[..., None]), prior
            for place, columns in self.columns.items():
                step = steps[place]
                up, down = (log_densities({**moved, place: moved[place] + by}) for by in (step, -step))
                slope, bend = (up - down) / (2 * step), np.maximum(2 * centre - up - down, 0) / step**2
                gradient = gradient + (slope.transpose(0, 2, 1) @ columns)[..., None]
                precision = precision + _weighted_products(columns, bend)
            move = _solve(precision, gradient)[..., 0]
            if np.nanmax((move * gradient[..., 0]).sum(axis=2)) < _SETTLED:
                effects = effects + move
                break
            for _ in range(_HALVINGS):
                trial = log_joint(effects + move)
                if not (worse := ~(trial > height - _SETTLED)).any():
                    break
                move[worse] /= 4
            effects, height = effects + move * ~worse[..., None], np.where(worse, height, trial)

        nodes, log_weights = _rule(prior.shape[1])
        root = np.sqrt(precision) if len(nodes[0]) == 1 else np.linalg.cholesky(precision)
        spread = _solve(root.swapaxes(2, 3), np.broadcast_to(nodes.T, (*root.shape[:2], *nodes.T.shape)))
        terms = [log_joint(effects + spread[..., k]) + log_weights[k] for k in range(len(nodes))]
        volume = np.linalg.slogdet(prior)[1] / 2 - np.log(np.einsum("gsii->gsi", root)).sum(axis=2)
        return logsumexp(terms, axis=0) + volume

    def _prior(self, local: list[_Local], picks: Array) -> Array:
        """(draws, effects, effects): the precision of one group's local effects."""
        size, start = next(iter(self.columns.values())).shape[2], 0
        prior = np.zeros((len(picks), size, size))
        for each, count in zip(local, self.counts, strict=True):
            for _ in range(count):
                own = slice(start, start := start + each.precisions.shape[1])
                prior[:, own, own] = each.precisions[picks]
        return prior


def _weighted_products(columns: Array, weights: Array) -> Array:
    """(groups, draws, effects, effects), under (groups, rows, draws) weights."""
    groups, rows, size = columns.shape
    total: Any = 0.0
    for some in spans(rows, 32 * _AT_ONCE // (groups * size**2)):
        products = columns[:, some, :, None] * columns[:, some, None, :]
        total += weights[:, some].transpose(0, 2, 1) @ products.reshape(groups, -1, size**2)
    return total.reshape(groups, -1, size, size)


def _solve(matrices: Array, right: Array) -> Array:
    return right / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, right)


def _rule(size: int) -> tuple[Array, Array]:
    """(nodes, size) standard normals, and the logs of their weights over their densities."""
    if size == 1:
        nodes, weights = gauss_hermite(_NODES)
        return nodes[:, None], np.log(weights) + nodes**2 / 2
    half = quasi_normals(max(_POINTS, 1 << size.bit_length()), size, 0)
    nodes = np.vstack([half, -half])[:: max(len(half) // _POINTS, 1)]
    return nodes, (nodes**2).sum(axis=1) / 2 - np.log(len(nodes))


def _batches(rows: Training, codes: Array, local: list[_Local]) -> Iterator[_Batch]:
    sizes, members, plain = np.bincount(codes), np.argsort(codes, kind="stable"), _without(rows, local)
    starts = np.cumsum(sizes) - sizes
    effects = sum((each.counts * each.precisions.shape[1] for each in local), 0 * sizes)
    if effects.max() > _MOST_EFFECTS:
        raise SpvmpError(
            f"One of these groups has {effects.max():,} effects of its own, and the limit is "
            f"{_MOST_EFFECTS}. Leave out smaller groups."
        )
    bands = np.ceil(2 * np.log2(sizes)).astype(int) * (_MOST_EFFECTS + 1) + effects
    for band in np.unique(bands):
        alike = np.flatnonzero(bands == band)
        longest = sizes[alike].max()
        for some in spans(len(alike), _AT_ONCE // (_FEWEST_DRAWS * (longest + effects[alike[0]] ** 2))):
            groups, turns = alike[some], np.arange(longest)
            places = members[starts[groups, None] + np.minimum(turns, sizes[groups, None] - 1)]
            weights = frequencies(rows)[places] * (turns < sizes[groups, None])
            counts = [int(each.counts[groups].max()) for each in local]
            columns = _columns(rows, local, counts, places)
            yield _Batch(groups, take(plain, places.ravel()), weights, counts, columns)


def _columns(rows: Training, local: list[_Local], counts: list[int], places: Array) -> dict[int, Array]:
    size = sum(count * each.precisions.shape[1] for each, count in zip(local, counts, strict=True))
    found, start = dict[int, Array](), 0
    for each, count in zip(local, counts, strict=True):
        values = rows.rows[each.place].matrix.groups[each.number].values[places]
        for slot in range(count):
            own = slice(start, start := start + values.shape[2])
            columns = found.setdefault(each.place, np.zeros((*places.shape, size)))
            columns[..., own] = values * (each.slots[places] == slot)[..., None]
    return found
