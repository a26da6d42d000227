"""The distribution of a new observation: the family, averaged over the posterior by quadrature."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ndtri

from spvmp.arguments import tails
from spvmp.arrays import Array
from spvmp.design.rows import PredictorRows
from spvmp.distributions.joint_quadrature import cholesky_by_row, paired_normals
from spvmp.distributions.quadrature import gauss_hermite
from spvmp.families import Family
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.posterior.marginals import BLOCK, NormalMixture, rules_by_sharpness
from spvmp.posterior.scenarios import Scenarios

# The Gauss-Hermite nodes along each further predictor, by how many there are.
_FURTHER_NODES = {0: 1, 1: 7, 2: 5}
_POINTS = 32


@dataclass(frozen=True)
class Predictive:
    """Each row's linear predictors and family parameters, in each of M scenarios.

    `shared` has the (M,) values of the parameters that are the same on every row, and `further` the
    predictors of the others. `correlations` is (K, K, M, rows), with `eta` last.
    """

    family: Family
    eta: NormalMixture
    further: dict[str, NormalMixture]
    correlations: Array | None
    shared: dict[str, Array]
    known: Mapping[str, Array]

    @classmethod
    def of(
        cls, model: FittedModel, cases: Scenarios, rows: Sequence[PredictorRows], known: Mapping[str, Array]
    ) -> "Predictive":
        predictors = [LinearPredictor(model, place) for place in range(len(rows))]
        fitted = [each.within(cases, rows[each.place], unseen=False) for each in predictors]
        whole = [
            replace(own, variances=own.variances + each.unseen_variances(cases, rows[each.place]))
            for each, own in zip(predictors, fitted, strict=True)
        ]
        correlations = np.eye(len(rows))[:, :, None, None] + 0 * whole[0].means
        for a, b in combinations(range(len(rows)), 2):
            weights = np.zeros(len(rows))
            weights[[a, b]] = [1 / model.prior_spec.scales[place].unit for place in (a, b)]
            both = model.stacking.combine({a: rows[a].matrix, b: rows[b].matrix}, weights)
            excess = model.posterior.within(cases, both).variances - sum(
                weights[k] ** 2 * fitted[k].variances for k in (a, b)
            )
            scale = 2 * weights[a] * weights[b] * np.sqrt(whole[a].variances * whole[b].variances)
            correlations[a - 1, b - 1] = correlations[b - 1, a - 1] = np.clip(
                excess / np.maximum(scale, 1e-300), -1, 1
            )
        further = dict(zip(model.predicted, whole[1:], strict=True))
        return cls(
            model.family,
            whole[0],
            further,
            correlations if further else None,
            model.given(cases.typical),
            known,
        )

    def take(self, index: Array | slice) -> "Predictive":
        return replace(
            self,
            eta=self.eta.take(index),
            further={name: each.take(index) for name, each in self.further.items()},
            correlations=None if self.correlations is None else self.correlations[..., index],
            known={name: values[index] for name, values in self.known.items()},
        )

    def scenario(self, m: int) -> "Predictive":
        def alone(each: NormalMixture) -> NormalMixture:
            return NormalMixture(np.ones(1), each.means[[m]], each.variances[[m]])

        return replace(
            self,
            eta=alone(self.eta),
            further={name: alone(each) for name, each in self.further.items()},
            correlations=None if self.correlations is None else self.correlations[:, :, [m]],
            shared={name: values[[m]] for name, values in self.shared.items()},
        )

    def given(self, scores: Any = None) -> dict[str, Array]:
        """What the family is given, to broadcast with (M, rows). Further predictors are `scores` sds out."""
        given = {name: values[:, None] for name, values in self.shared.items()} | dict(self.known)
        for place, (name, each) in enumerate(self.further.items()):
            link = each.means if scores is None else each.means + scores[place] * np.sqrt(each.variances)
            given[name] = self.family.parameter(name).link.inverse(link)
        return given

    @property
    def further_rule(self) -> tuple[Array, Array]:
        return _product_rule(len(self.further))

    def conditional(self, normals: Array) -> tuple[Any, Array, Array]:
        """At (further predictors, nodes) normals: those predictors' scores, and eta's means and variances."""
        if self.correlations is None:
            return None, self.eta.means, self.eta.variances
        roots = cholesky_by_row(self.correlations)
        scores = np.einsum("klmi,lj->kjmi", roots[:, :-1], normals)
        return (
            scores,
            self.eta.means + scores[-1] * np.sqrt(self.eta.variances),
            self.eta.variances * roots[-1, -1] ** 2,
        )

    def typical(self) -> tuple[Array, dict[str, Array]]:
        """One (rows,) linear predictor and set of parameters, from the middle of the scenarios."""
        weights = self.eta.weights
        given = {
            name: weights @ values if values.ndim == 2 else values for name, values in self.given().items()
        }
        return weights @ self.eta.means, given

    def blocks(self) -> Iterator[tuple[Array, tuple[Array, Array]]]:
        """Rows in small blocks, each with a rule over `eta` that is fine enough to resolve the noise."""
        with np.errstate(all="ignore"):
            width = self.family.resolution(*self.typical())
        for rows, rule in rules_by_sharpness(np.sqrt(self.eta.variances.max(axis=0)) / width):
            size = len(rule[0]) * len(self.further_rule[1]) * len(self.eta.weights)
            for span in spans(len(rows), BLOCK // size):
                yield rows[span], rule

    def average(self, rule: tuple[Array, Array], values: Array) -> Array:
        """From (eta nodes, further nodes, M, rows) to (M, rows)."""
        return np.einsum("q,j,qjmi->mi", rule[1], self.further_rule[1], values)

    def at_nodes(self, rule: tuple[Array, Array]) -> tuple[Array, dict[str, Array]]:
        """The linear predictor and the parameters, to broadcast as (eta nodes, further nodes, M, rows)."""
        scores, means, variances = self.conditional(self.further_rule[0])
        return means + rule[0][:, None, None, None] * np.sqrt(variances), self.given(scores)

    def cdf(self, rule: tuple[Array, Array], y: Array) -> Array:
        """(M, rows): each scenario's probability of at most `y`."""
        return self.average(rule, np.nan_to_num(self.family.cdf(y, *self.at_nodes(rule))))


@cache
def _product_rule(size: int) -> tuple[Array, Array]:
    """Independent standard normals (size, nodes), and the nodes' weights."""
    if size not in _FURTHER_NODES:
        points = paired_normals(_POINTS, size)
        return points.T, np.full(len(points), 1 / len(points))
    nodes, weights = gauss_hermite(_FURTHER_NODES[size])
    places = np.indices([len(nodes)] * size).reshape(size, len(nodes) ** size)
    return nodes[places], weights[places].prod(axis=0)


def summaries(predictive: Predictive, level: float) -> Array:
    """(rows, 4) for a new observation."""
    found = np.empty((len(predictive.eta), 4))
    with np.errstate(all="ignore"):
        for rows, rule in predictive.blocks():
            block = predictive.take(rows)
            ends = (_quantile(block, rule, probability) for probability in tails(level))
            found[rows] = np.column_stack([*_mean_and_sd(block, rule), *ends])
    return found


def _mean_and_sd(predictive: Predictive, rule: tuple[Array, Array]) -> tuple[Array, Array]:
    means, variances = np.broadcast_arrays(*predictive.family.moments(*predictive.at_nodes(rule)))
    mean = predictive.eta.weights @ predictive.average(rule, means)
    variance = predictive.eta.weights @ predictive.average(rule, variances + (means - mean) ** 2)
    return mean, np.where(np.isinf(mean), np.inf, np.sqrt(variance))


def _quantile(predictive: Predictive, rule: tuple[Array, Array], probability: float) -> Array:
    """The least y whose cdf reaches `probability`, by false position on the nearly straight probit scale."""
    discrete = predictive.family.discrete

    def excess(y: Array, rows: Array) -> Array:
        total = predictive.eta.weights @ predictive.take(rows).cdf(rule, y)
        return ndtri(np.clip(total, 0, 1)) - ndtri(probability)

    ends = _first_bracket(predictive, probability)
    everywhere = np.arange(ends.shape[1])
    for atom in predictive.family.atoms:
        # Where the cdf jumps past the probability, no search is needed.
        below, at = (excess(np.full(len(everywhere), y), everywhere) for y in (np.nextafter(atom, -1), atom))
        ends[:, (below < 0) & (at >= 0)] = [[np.nextafter(atom, -1)], [atom]]
    errors = np.stack([excess(end, everywhere) for end in ends])
    for side, sign in (0, -1), (1, 1):
        # Move an end outward until the quantile is above the lower one and at most the upper.
        while len(short := np.flatnonzero(((errors[side] >= 0) != side) & np.isfinite(ends[side]))):
            step = 3 * (ends[1, short] - ends[0, short])
            ends[1 - side, short], errors[1 - side, short] = ends[side, short], errors[side, short]
            ends[side, short] += sign * step
            errors[side, short] = excess(ends[side, short], short)

    found, last_side = ends[1].copy(), np.full(len(everywhere), -1)
    active = everywhere[np.isfinite(ends).all(axis=0)]
    for _ in range(200):
        low, high = ends[:, active]
        active = active[high - low > np.maximum(float(discrete), 1e-14 * np.abs(high) + 1e-300)]
        if not len(active):
            break
        (low, high), (below, above) = ends[:, active], errors[:, active]
        share = np.where(np.isfinite(above - below), below / (below - above), 0.5)
        y = low + share * (high - low)
        y = np.clip(np.ceil(y), low + 1, high - 1) if discrete else y
        error = excess(y, active)
        sides = (error >= 0).astype(int)
        # An end that is left behind twice running counts for half as much, or it would never move.
        errors[1 - sides, active] *= np.where(sides == last_side[active], 0.5, 1)
        ends[sides, active], errors[sides, active], last_side[active] = y, error, sides
        found[active] = ends[1, active] if discrete else y
        active = active[discrete | (np.abs(error) > 1e-5)]
    return found


def _first_bracket(predictive: Predictive, probability: float) -> Array:
    """(2, rows): two independent causes, each at its √p quantile, have an effect above its p quantile."""
    eta, given = predictive.typical()
    sd = np.copysign(np.sqrt(predictive.eta.moments()[1]), predictive.family.link.slope(eta))
    shares = 1 - np.sqrt(1 - probability), np.sqrt(probability)
    if not (predictive.family.discrete or predictive.family.atoms):
        low, high = (predictive.family.quantile(p, eta + ndtri(p) * sd, given) for p in shares)
        return np.stack([low - np.spacing(np.abs(low)), high])
    # Other exact quantiles are slow, and a guess will do.
    scores = ndtri(shares)[:, None]
    mean, variance = predictive.family.moments(eta + scores * sd, given)
    if predictive.family.atoms:
        return np.stack([np.zeros(len(eta)), mean[1] + max(scores[1, 0], 0) * np.sqrt(variance[1])])
    low, high = np.maximum(np.round(mean + scores * np.sqrt(variance)), 0)
    return np.stack([low - np.maximum(1, np.spacing(low)), np.maximum(low, high)])
