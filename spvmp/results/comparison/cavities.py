"""What the other rows say of each row's linear predictor: its *cavity*.

In each component of the posterior a row's likelihood stands as a Gaussian factor, its *site*. The
cavity is the posterior with that divided out. A row that is alone in its group nearly decides its own
linear predictor, so the division would magnify every error. Its group's effect is instead put back to
the prior, and only the row's weak pull on the rest of the model is divided out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.quadrature import gauss_hermite
from spvmp.posterior.marginals import NormalMixture
from spvmp.posterior.predictive import Predictive

# No more of a site is divided out than leaves this leverage.
MOST_LEVERAGE = 0.95
# A site is refined where the row has this much leverage in some scenario.
_REFINE_FROM = 0.05
# Later steps are short, as a sharper site widens the cavity, which then changes the site.
_STEPS = 1.0, 0.7, 0.7, 0.7, 0.7


class Site(NamedTuple):
    """The slope and the downward curvature of a Gaussian factor's log, at the posterior mean."""

    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Removal:
    """Rows to leave out: `share` of one copy of each.

    `full` is the posterior. `rest` is that of eta without the effects of groups that hold the row alone,
    and `lone_variances` (M, rows) is those effects' prior variance.
    """

    full: Predictive
    rest: NormalMixture
    lone_variances: Array
    y: Array
    share: Array

    def take(self, rows: Array) -> "Removal":
        parts = self.full.take(rows), self.rest.take(rows), self.lone_variances[:, rows]
        return Removal(*parts, self.y[rows], self.share[rows])

    def cavity(self) -> tuple[Predictive, Array]:
        """The predictive without the rows, and the (M, rows) leverage that had to be divided out."""
        full, eta = self.full, self.full.eta
        given = full.given()
        w, h = full.family.site(self.y, eta.means, eta.variances, given)
        site = Site(h - w * eta.means, w.copy())
        if full.family.discrete:
            rows = np.flatnonzero((w * eta.variances).max(axis=0) > _REFINE_FROM)
            if len(rows):
                site.slope[:, rows], site.curvature[:, rows] = self.take(rows)._refine()
        cavity, leverage = self._without(site)
        if full.correlations is None:
            return cavity, leverage
        # Each predictor loses its own site, and follows the others' moves as far as they are correlated.
        sites, further = self._further_sites(), {}
        normals = [*full.further.values(), eta]
        pulls = self.share * np.array(
            [
                each.slope * np.sqrt(normal.variances)
                for each, normal in zip([*sites, site], normals, strict=True)
            ]
        )
        follows = pulls - np.einsum("klmi,lmi->kmi", full.correlations, pulls)
        for k, (name, normal) in enumerate(full.further.items()):
            divided, own = _divide(normal, *self.share * np.array(sites[k]))
            further[name], leverage = (
                divided.shifted(follows[k] * np.sqrt(normal.variances)),
                np.maximum(leverage, own),
            )
        return replace(
            cavity, eta=cavity.eta.shifted(follows[-1] * np.sqrt(eta.variances)), further=further
        ), leverage

    def moved(self, cavity: Predictive, parameters: dict[str, Array]) -> Predictive:
        """The cavity at other values of the family's parameters. What the data tell scales with the noise."""
        eta = cavity.eta
        for name in (name for name in parameters if cavity.family.parameter(name).in_units):
            growth = (parameters[name] / cavity.shared[name])[:, None] ** 2
            eta = replace(eta, variances=growth * (eta.variances - self.lone_variances) + self.lone_variances)
        return replace(cavity, eta=eta, shared=parameters)

    def _further_sites(self) -> list[Site]:
        """The expected slope in each further predictor, and from it the curvature by Stein's lemma."""
        full, rule = replace(self.full, correlations=None), gauss_hermite(3)
        normals, sites = full.further_rule[0][:, :, None, None], []
        slopes = full.family.terms(self.y, full.at_nodes(rule)[0], full.given(normals))[2:]
        for (name, each), nodes in zip(full.further.items(), normals, strict=True):
            slope = slopes[full.family.parameters.index(name)]
            sites.append(
                Site(
                    full.average(rule, slope),
                    np.nan_to_num(-full.average(rule, slope * nodes) / np.sqrt(each.variances)),
                )
            )
        return sites

    def _without(self, site: Site) -> tuple[Predictive, Array]:
        curvature = self.share * site.curvature
        felt = curvature / (1 + np.maximum(curvature, 0) * self.lone_variances)
        rest, leverage = _divide(self.rest, self.share * site.slope, felt)
        return replace(self.full, eta=replace(rest, variances=rest.variances + self.lone_variances)), leverage

    def _refine(self) -> Array:
        """Expectation propagation's site. Few counts skew a posterior, and the variational site misleads."""
        site = np.zeros((2, *self.rest.means.shape))
        for step in _STEPS:
            cavity, matched = self._without(Site(*site))[0], np.empty_like(site)
            for rows, rule in cavity.blocks():
                matched[:, :, rows] = _matched(
                    cavity.take(rows), self.full.eta.take(rows), self.y[rows], rule
                )
            site += np.where(np.isfinite(matched).all(axis=0), step * (matched - site), 0)
        return site


def _matched(cavity: Predictive, full: NormalMixture, y: Array, rule: tuple[Array, Array]) -> Site:
    """The site that gives the cavity the same mean and variance as the likelihood does."""
    logs, nodes = log_integrand(cavity, full, y, rule), rule[0][:, None, None, None]
    heights = np.exp(logs - logs.max(axis=(0, 1)))
    total, first, second = (cavity.average(rule, heights * nodes**power) for power in range(3))
    shift = first / total * np.sqrt(full.variances)
    variance = second / total * full.variances - shift**2
    slope = shift / variance - (cavity.eta.means - full.means) / cavity.eta.variances
    return Site(slope, 1 / variance - 1 / cavity.eta.variances)


def _divide(mixture: NormalMixture, slope: Array, curvature: Array) -> tuple[NormalMixture, Array]:
    leverage = curvature * mixture.variances
    part = MOST_LEVERAGE / np.maximum(leverage, MOST_LEVERAGE)
    variances = mixture.variances / (1 - part * leverage)
    divided = NormalMixture(mixture.weights, mixture.means - variances * part * slope, variances)
    return divided, np.minimum(leverage, 1)


def log_integrand(cavity: Predictive, full: NormalMixture, y: Array, rule: tuple[Array, Array]) -> Array:
    """The log of likelihood × cavity / posterior, at nodes that follow the posterior, where it lies."""
    scores, means, variances = cavity.conditional(cavity.further_rule[0])
    nodes, given = rule[0][:, None, None, None], cavity.given(scores)
    eta = full.means + nodes * np.sqrt(full.variances)
    log_ratio = (nodes**2 - (eta - means) ** 2 / variances + np.log(full.variances / variances)) / 2
    return cavity.family.log_density(y, eta, given) + np.where(full.variances > 0, log_ratio, 0)
