"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri


@dataclass(frozen=True)
class Link:
    """`apply` takes the mean to the linear predictor, `inverse` goes back, and `slope` is its derivative."""

    name: str
    apply: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LOG = Link("log", np.log, np.exp, np.exp)
LOGIT = Link("logit", logit, expit, lambda eta: expit(eta) * expit(-eta))
PROBIT = Link("probit", ndtri, ndtr, lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi))
