"""The distribution of a new observation: the family, averaged over the posterior by quadrature."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from spvmp.arguments import tails
from spvmp.arrays import Array
from spvmp.distributions.quadrature import gauss_hermite
from spvmp.families import Family
from spvmp.linalg.kernels.threads import spans
from spvmp.posterior.marginals import BLOCK, NormalMixture, rules_by_sharpness

_SIGMA_NODES = 7


@dataclass(frozen=True)
class Predictive:
    """What is believed of each row's linear predictor and family parameters, in each of M scenarios.

    `shared` has the (M,) values of the parameters that are the same on every row. A model with a
    formula for sigma has `log_sigma` instead, independent of `eta` within a scenario.
    """

    family: Family
    eta: NormalMixture
    log_sigma: NormalMixture | None
    shared: dict[str, Array]
    trials: Array | None

    def take(self, index: Array) -> "Predictive":
        log_sigma = None if self.log_sigma is None else self.log_sigma.take(index)
        trials = None if self.trials is None else self.trials[index]
        return Predictive(self.family, self.eta.take(index), log_sigma, self.shared, trials)

    def given(self, node: Array | float = 0.0) -> dict[str, Array]:
        """The family's parameters, to broadcast with (M, rows). Log sigma is `node` sds from its mean."""
        given = {name: values[:, None] for name, values in self.shared.items()}
        if self.trials is not None:
            given["trials"] = self.trials
        if self.log_sigma is not None:
            given["sigma"] = np.exp(self.log_sigma.means + node * np.sqrt(self.log_sigma.variances))
        return given

    def typical(self) -> tuple[Array, dict[str, Array]]:
        """One (rows,) linear predictor and set of parameters, from the middle of the scenarios."""
        weights = self.eta.weights
        given = {
            name: np.exp(weights @ np.log(values)) if values.ndim == 2 else values
            for name, values in self.given().items()
        }
        return weights @ self.eta.means, given

    @property
    def sigma_rule(self) -> tuple[Array, Array]:
        return gauss_hermite(1 if self.log_sigma is None else _SIGMA_NODES)

    def blocks(self) -> Iterator[tuple[Array, tuple[Array, Array]]]:
        """Rows in small blocks, each with a rule over `eta` that is fine enough to resolve the noise."""
        family, (eta, given) = self.family, self.typical()
        with np.errstate(all="ignore"):
            if family.discrete:
                noise = np.sqrt(family.moments(eta, given)[1]) / given.get("trials", 1)
            else:
                noise = (family.quantile(0.75, eta, given) - family.quantile(0.25, eta, given)) / 1.35
            width = noise / family.link.slope(eta)
        # A curved link changes its slope over about one unit, however noisy the response.
        curved = np.ptp(family.link.slope(np.array([0.0, 1.0]))) > 0
        width = np.fmin(width, 1) if curved else width
        for rows, rule in rules_by_sharpness(np.sqrt(self.eta.variances.max(axis=0)) / width):
            size = len(rule[0]) * len(self.sigma_rule[0]) * len(self.eta.weights)
            for span in spans(len(rows), BLOCK // size):
                yield rows[span], rule

    def average(self, rule: tuple[Array, Array], values: Array) -> Array:
        """From (eta nodes, sigma nodes, M, rows) to (M, rows)."""
        return np.einsum("q,j,qjmi->mi", rule[1], self.sigma_rule[1], values)

    def at_nodes(self, rule: tuple[Array, Array]) -> tuple[Array, dict[str, Array]]:
        """The linear predictor and the parameters, to broadcast as (eta nodes, sigma nodes, M, rows)."""
        eta = self.eta.means + rule[0][:, None, None, None] * np.sqrt(self.eta.variances)
        return eta, self.given(self.sigma_rule[0][:, None, None])

    def cdf(self, rule: tuple[Array, Array], y: Array) -> Array:
        """(M, rows): each scenario's probability of at most `y`."""
        return self.average(rule, np.nan_to_num(self.family.cdf(y, *self.at_nodes(rule))))


def summaries(beliefs: Predictive, level: float) -> Array:
    """(rows, 4) for a new observation."""
    found = np.empty((len(beliefs.eta), 4))
    with np.errstate(all="ignore"):
        for rows, rule in beliefs.blocks():
            block = beliefs.take(rows)
            ends = (_quantile(block, rule, probability) for probability in tails(level))
            found[rows] = np.column_stack([*_mean_and_sd(block, rule), *ends])
    return found


def _mean_and_sd(beliefs: Predictive, rule: tuple[Array, Array]) -> tuple[Array, Array]:
    means, variances = np.broadcast_arrays(*beliefs.family.moments(*beliefs.at_nodes(rule)))
    mean = beliefs.eta.weights @ beliefs.average(rule, means)
    variance = beliefs.eta.weights @ beliefs.average(rule, variances + (means - mean) ** 2)
    return mean, np.where(np.isinf(mean), np.inf, np.sqrt(variance))


def _quantile(beliefs: Predictive, rule: tuple[Array, Array], probability: float) -> Array:
    """The least y whose cdf reaches `probability`, by false position on the nearly straight probit scale."""
    discrete = beliefs.family.discrete

    def excess(y: Array, rows: Array) -> Array:
        total = beliefs.eta.weights @ beliefs.take(rows).cdf(rule, y)
        return ndtri(np.clip(total, 0, 1)) - ndtri(probability)

    ends = _first_bracket(beliefs, probability)
    everywhere = np.arange(ends.shape[1])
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
        active = active[high - low > np.maximum(float(discrete), 1e-14 * np.abs(high))]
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


def _first_bracket(beliefs: Predictive, probability: float) -> Array:
    """(2, rows): two independent causes, each at its √p quantile, have an effect above its p quantile."""
    eta, given = beliefs.typical()
    sd = np.sqrt(beliefs.eta.moments()[1])
    shares = 1 - np.sqrt(1 - probability), np.sqrt(probability)
    if not beliefs.family.discrete:
        low, high = (beliefs.family.quantile(p, eta + ndtri(p) * sd, given) for p in shares)
        return np.stack([low - np.spacing(np.abs(low)), high])
    # The exact quantiles of counts are slow, and a guess will do.
    scores = ndtri(shares)[:, None]
    mean, variance = beliefs.family.moments(eta + scores * sd, given)
    low, high = np.maximum(np.round(mean + scores * np.sqrt(variance)), 0)
    return np.stack([low - np.maximum(1, np.spacing(low)), np.maximum(low, high)])
