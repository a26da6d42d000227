"""A family under another link: its own predictor becomes a function of η, and the chain rule does the rest.

Some links can leave the family's range, as the identity can for a Poisson mean. Just inside that edge the
log-likelihood is continued as a steep parabola, which turns the fit back. A posterior that still reaches the
edge is far from normal, and is refused.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spvmp.arguments import check_choice
from spvmp.arrays import Array
from spvmp.distributions.quadrature import Given
from spvmp.errors import SpvmpError
from spvmp.families.base import Family
from spvmp.families.links import CLOGLOG, IDENTITY, INVERSE, LINKS, LOG, LOGIT, PROBIT, Link
from spvmp.families.registry import register_wrapper

# The edge is moved this share of the way to the typical response.
_MARGIN = 1e-3
_INHERITED = (
    *("name", "support", "composite_mean", "heavy_tailed", "binary", "discrete", "takes_trials", "atoms"),
    *("overdispersed_alternative", "takes_precision", "alternatives"),
)


def linked(family: Family, name: Any) -> Family:
    """The family under the link of that name."""
    if name is None or name == family.link.name:
        return family
    link = LINKS[check_choice("link", name, list(LINKS))]
    if link not in family.links:
        choices = ", ".join(repr(each.name) for each in dict.fromkeys([family.link, *family.links]))
        raise SpvmpError(f"The {family.name} family cannot take the {name} link. It takes {choices}.")
    own = family.with_link(link)
    return own if own.link is link else Relinked(own, name)


@register_wrapper("relinked")
@dataclass(frozen=True)
class Relinked(Family):
    """`typical` and `spread` are the response's mean and sd, which put η and its edges on a scale."""

    base: Family
    link_name: str
    typical: float = 0.5
    spread: float = 1.0

    def __post_init__(self) -> None:
        # The predictor is no longer in the response's units, so a parameter that is must say so itself.
        declared = tuple(
            replace(each, median=each.median * self.spread**each.in_units, in_units=False)
            for each in map(self.base.parameter, self.base.parameters)
        )
        link = self._plain
        if np.isfinite(self.edges).any():
            link = Link(link.name, link.apply, self._inverse, link.slope)
        vars(self).update(
            {name: getattr(self.base, name) for name in _INHERITED}, declared=declared, link=link
        )

    def __reduce__(self) -> Any:
        return Relinked, (self.base, self.link_name, self.typical, self.spread)

    @property
    def _plain(self) -> Link:
        return LINKS[self.link_name]

    @cached_property
    def edges(self) -> tuple[float, float]:
        link, low, high = self._plain, -np.inf, np.inf
        if link not in (LOG, PROBIT, CLOGLOG):
            low = float(link.apply(self.typical / _MARGIN if link is INVERSE else self.typical * _MARGIN))
        if self.base.link is LOGIT and link in (LOG, IDENTITY):
            high = float(link.apply(1 - _MARGIN * (1 - self.typical)))
        return low, high

    @cached_property
    def _unit(self) -> float:
        link = self._plain
        if link in (LOG, PROBIT, CLOGLOG):
            return 1.0
        return float(self.typical / abs(link.slope(link.apply(self.typical))))

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> Family:
        if not mean > 0:
            raise SpvmpError(
                f"The {self.link_name} link needs a positive mean, but the response averages {mean:.3g}. "
                "Use the family's default link."
            )
        return replace(self, base=self.base.adapted(mean, sd, stated), typical=mean, spread=sd or 1.0)

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        return float(self.link.apply(mean)), self._unit

    def _inverse(self, eta: Array) -> Array:
        return self._plain.inverse(np.clip(eta, *self.edges))

    def _own(self, eta: Array) -> tuple[Array, Any]:
        """The base family's predictor, and its slope in η."""
        link, eta = self._plain, np.clip(eta, *self.edges)
        if self.base.link is IDENTITY:
            eta = np.minimum(eta, 300.0) if link is LOG else eta
            return link.inverse(eta), link.slope(eta)
        value, slope = link.log_inverse(eta)
        if self.base.link is LOG:
            return value, slope
        rest, rest_slope = link.log_complement(eta)
        return value - rest, slope - rest_slope

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        own, chain = self._own(eta)
        value, slope, *others = self.base.terms(y, own, given)
        slope = slope * chain
        if (beyond := eta - np.clip(eta, *self.edges)).any():
            stiffness = (np.abs(slope) + 1 / self._unit) / (0.1 * self._unit)
            value, slope = value + beyond * (slope - stiffness * beyond / 2), slope - stiffness * beyond
        return value, slope, *others

    def log_constant(self, y: Array, given: Given) -> Any:
        return self.base.log_constant(y, given)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return self.base.log_density(y, self._own(eta)[0], given)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return self.base.cdf(y, self._own(eta)[0], given)

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        return self.base.quantile(p, self._own(eta)[0], given)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return self.base.draw(rng, self._own(eta)[0], given)

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        return self.base.moments(self._own(eta)[0], given)

    def mean(self, eta: Array, given: Given) -> Array:
        return self.base.mean(self._own(eta)[0], given)

    def resolution(self, eta: Array, given: Given) -> Any:
        own, chain = self._own(eta)
        return np.fmin(self.base.resolution(own, given) / np.abs(chain), self._unit)

    def reported_parameters(self, given: Given) -> dict[str, Any]:
        return self.base.reported_parameters(given)

    def invalid(self, y: Array) -> Array:
        return self.base.invalid(y)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        side = self.base.open_side(y, trials) * (-1 if self._plain is INVERSE else 1)
        return np.where(np.isfinite(np.take(self.edges, side > 0)), 0, side)

    def near(self, y: Array, given: Given) -> Array:
        """Halfway to the typical response, so that the first fit is well inside the range."""
        mean = np.maximum(y, 0) / np.maximum(given.get("trials", 1.0), 1)
        return self.link.apply((mean + self.typical) / 2)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """Each row pulls towards its response with the precision that it has at the typical one."""
        eta = np.full(len(y), self.link.apply(self.typical))
        variance = self.moments(eta, given)[1] / given.get("trials", 1.0) ** 2
        return self.near(y, given), self.link.slope(eta) ** 2 / variance

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        return self.base.is_noiseless(given, guesses)

    def width(self, given: Given) -> Any:
        return 0.6 * self._unit
