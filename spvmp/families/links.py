"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtr, ndtri

Sloped = Callable[[Any], tuple[Any, Any]]

# Past this the complementary log-log's chance of failure is below e^-400, and its log goes on as a line.
_CLOGLOG_CAP = 6.0


@dataclass(frozen=True)
class Link:
    """`apply` takes the mean to the linear predictor, `inverse` goes back, and `slope` is its derivative.

    `log_inverse` and `log_complement` give log μ and log(1 - μ) without underflow, each with its derivative.
    """

    name: str
    apply: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    exact_log: Sloped | None = None
    exact_complement: Sloped | None = None

    def log_inverse(self, eta: Any) -> tuple[Any, Any]:
        if self.exact_log:
            return self.exact_log(eta)
        mean = self.inverse(eta)
        return np.log(mean), self.slope(eta) / mean

    def log_complement(self, eta: Any) -> tuple[Any, Any]:
        if self.exact_complement:
            return self.exact_complement(eta)
        mean = self.inverse(eta)
        return np.log1p(-mean), -self.slope(eta) / (1 - mean)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A standard link is pickled by name, and so stays the one object."""
        return self.name.upper() if LINKS.get(self.name) is self else super().__reduce_ex__(protocol)


def _mirrored(function: Sloped) -> Sloped:
    def complement(eta: Any) -> tuple[Any, Any]:
        value, slope = function(-eta)
        return value, -slope

    return complement


def _log_logistic(eta: Any) -> tuple[Any, Any]:
    return log_expit(eta), expit(-eta)


def _log_normal_cdf(eta: Any) -> tuple[Any, Any]:
    value = log_ndtr(eta)
    return value, np.exp(-eta * eta / 2 - value) / np.sqrt(2 * np.pi)


def _hazard(eta: Any) -> Any:
    return np.exp(np.minimum(eta, _CLOGLOG_CAP))


def _log_gumbel_cdf(eta: Any) -> tuple[Any, Any]:
    hazard = _hazard(np.maximum(eta, -40.0))
    chance = -np.expm1(-hazard)
    return np.log(chance) + np.minimum(eta + 40.0, 0), hazard * np.exp(-hazard) / chance


def _log_gumbel_survival(eta: Any) -> tuple[Any, Any]:
    hazard = _hazard(eta)
    return -hazard * (1 + np.maximum(eta - _CLOGLOG_CAP, 0)), -hazard


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LOG = Link("log", np.log, np.exp, np.exp, lambda eta: (eta, 1.0))
LOGIT = Link(
    "logit", logit, expit, lambda eta: expit(eta) * expit(-eta), _log_logistic, _mirrored(_log_logistic)
)
PROBIT = Link(
    "probit",
    ndtri,
    ndtr,
    lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi),
    _log_normal_cdf,
    _mirrored(_log_normal_cdf),
)
CLOGLOG = Link(
    "cloglog",
    lambda mean: np.log(-np.log1p(-mean)),
    lambda eta: -np.expm1(-_hazard(eta)),
    lambda eta: _hazard(eta) * np.exp(-_hazard(eta)),
    _log_gumbel_cdf,
    _log_gumbel_survival,
)
INVERSE = Link("inverse", lambda mean: np.divide(1.0, mean), lambda eta: 1 / eta, lambda eta: -1 / eta**2)
SQRT = Link("sqrt", np.sqrt, np.square, lambda eta: 2 * eta)

LINKS = {each.name: each for each in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT)}
# Those that suit a mean that is positive, and one that is a probability.
POSITIVE_LINKS = LOG, IDENTITY, INVERSE, SQRT
CHANCE_LINKS = LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY
