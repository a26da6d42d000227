"""A family from outside the package: geometric counts with extra zeros, whose chance has a formula too."""

from dataclasses import dataclass

import numpy as np

from spvmp.families import Family, FamilyParameter, register
from spvmp.families.links import LOG, LOGIT


@register
@dataclass(frozen=True)
class InflatedGeometric(Family):
    name, link, support = "inflated_geometric", LOG, "a whole number, zero or more"
    declared = (FamilyParameter("extra", LOGIT, median=0.3, formula="1"),)
    discrete = composite_mean = True

    def log_density(self, y, eta, given):
        count = np.log1p(-given["extra"]) + y * eta - (y + 1) * np.logaddexp(0, eta)
        return np.where(y == 0, np.logaddexp(count, np.log(given["extra"])), count)

    def cdf(self, y, eta, given):
        beyond = (1 - given["extra"]) * np.exp(-(np.floor(np.maximum(y, 0)) + 1) * np.logaddexp(0, -eta))
        return np.where(y < 0, 0.0, 1 - beyond)

    def moments(self, eta, given):
        mean = (1 - given["extra"]) * np.exp(eta)
        return mean, mean * (1 + 2 * np.exp(eta)) - mean**2

    def invalid(self, y):
        return (y < 0) | (y != np.floor(y))

    def near(self, y, given):
        return np.log(y + 0.5)
