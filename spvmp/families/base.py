"""What a response family provides, for fitting and for everything that is done with a fit.

`eta` is the first linear predictor. `given` maps the family's `parameters`, and whatever else is known of a
response (such as "trials"), to numbers or arrays. All arguments broadcast.

A family needs a `name`, a `link`, `cdf`, `moments`, and either `log_density` or `terms`. All else has a
default.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.joint_quadrature import by_product_rule
from spvmp.distributions.quadrature import Expected, Given, Terms, by_quadrature
from spvmp.errors import SpvmpError
from spvmp.families.links import IDENTITY, LOG, Link

_STEP = 1e-5
_BISECTIONS = 80


@dataclass(frozen=True)
class FamilyParameter:
    """A parameter besides the mean: one number, unless it is given a formula. Its link sets its support.

    As one number, its prior is normal on the link scale, about `median` and with this `sd`. One that is
    `in_units` of the response has its median multiplied by the response's spread. `formula` is the right side
    that it gets if the user writes none, where "." stands for the first formula's fixed effects and smooths,
    and "=" for all of it. An `internal` one is no scale to predict on.
    """

    name: str
    link: Link = LOG
    median: float = 1.0
    sd: float = 3.0
    in_units: bool = False
    formula: str | None = None
    # A sizeable change in its link, which scales the priors of a formula for it.
    unit: float = 1.0
    internal: bool = False

    def from_positive(self, positive: Array) -> Array:
        """The parameter, from the exponential of its value on the link scale."""
        return positive if self.link is LOG else self.link.inverse(np.log(positive))


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    link: ClassVar[Link]
    # What `link=` may choose.
    links: ClassVar[tuple[Link, ...]] = ()
    support: ClassVar[str] = "any finite number"
    # The families to suggest for a response outside that support, where they would take it.
    alternatives: ClassVar[tuple[str, ...]] = ()
    declared: ClassVar[tuple[FamilyParameter, ...]] = ()
    # Whether `mean` involves the parameters, and so is more than the inverse link.
    composite_mean: ClassVar[bool] = False
    # Whether a few responses may lie so far out that they should not set the priors' scale.
    heavy_tailed: ClassVar[bool] = False
    # Whether the fit needs its rows together in memory, and so can neither be updated nor use a cluster.
    needs_all_rows: ClassVar[bool] = False
    why_all_rows: ClassVar[str] = ""
    # Whether it has a `cdf` and `moments`, and so can describe a new response.
    has_distribution: ClassVar[bool] = True
    # Whether `method="classic"` has an algorithm for it.
    has_classic: ClassVar[bool] = False
    # Whether the fit climbs the log density itself, and not a loss.
    true_density: ClassVar[bool] = True
    # "ordered" or "unordered" for a response of several categories, whose y are their codes.
    categories: ClassVar[str | None] = None
    # Whether the intercept is reported as part of other parameters, and so is left out of the link scale.
    absorbs_intercept: ClassVar[bool] = False
    # If a row may be censored, the names under which it is given its bounds.
    bounds: ClassVar[tuple[str, ...]] = ()
    binary: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    # The values that have a probability of their own, in a family that is otherwise continuous.
    atoms: ClassVar[tuple[float, ...]] = ()
    # Whether it counts successes among "trials", and whether a row's "precision" can divide its variance.
    takes_trials: ClassVar[bool] = False
    takes_precision: ClassVar[bool] = False
    overdispersed_alternative: ClassVar[str | None] = None

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.declared)

    @property
    def joint(self) -> tuple[str, ...]:
        """Parameters that are one number to users, but lie among the coefficients, as "~ 1" puts them."""
        return ()

    def parameter(self, name: str) -> FamilyParameter:
        return self.declared[self.parameters.index(name)]

    @property
    def label(self) -> str:
        """The name, with any setting."""
        return self.name

    @property
    def target(self) -> str:
        """What the linear predictor describes of the response."""
        return "mean"

    @property
    def optimism(self) -> float:
        """How much each row's log density is flattered by what `fitted` learned from that row."""
        return 0.0

    def settings(self) -> dict[str, Any]:
        """What a saved fit holds: numbers, text, arrays, tuples and dicts of those, and other families."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return own | {name: each for name, each in asdict(self).items() if not isinstance(own[name], Family)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Family":
        """The inverse of `settings`. A field that is itself a dataclass needs one as its default."""
        nested: dict[str, Any] = {each.name: type(each.default) for each in fields(cls)}
        return cls(
            **{
                name: nested[name](**value)
                if is_dataclass(nested[name]) and isinstance(value, dict)
                else value
                for name, value in settings.items()
            }
        )

    def bound(self, functions: Mapping[str, Any]) -> "Family":
        """The family with any function of the user's, which a saved fit cannot hold, found by name."""
        return self

    @property
    def edges(self) -> tuple[float, float]:
        """Outside these, eta takes the mean out of the family's range."""
        return -np.inf, np.inf

    def with_known_errors(self) -> "Family":
        """The family when each row's "se" is given."""
        raise SpvmpError(f'se is for family="gaussian", not for {self.name!r}.')

    def with_link(self, link: Link) -> "Family":
        """A family that has this one of its `links` built in, or else the one for `Relinked` to wrap."""
        return self

    # The distribution

    def terms(self, y: Array, eta: Array, given: Given) -> tuple[Array, ...]:
        """The log density less `log_constant`, then its whole slopes in eta and in each parameter's link."""
        slopes = slopes_by_differences(self, partial(self.log_density, y), eta, given)
        return self.log_density(y, eta, given) - self.log_constant(y, given), *slopes

    def log_constant(self, y: Array, given: Given) -> Any:
        """The part of the log density that is free of eta."""
        return 0.0

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        return self.terms(y, eta, given)[0] + self.log_constant(y, given)

    @abstractmethod
    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """The probability of y or less, for any real y."""

    def cdf_range(self, y: Array, eta: Array, given: Given) -> tuple[Array, Array]:
        """The heights of the cdf between which a row lies: those of its step, if it has one."""
        height = self.cdf(y, eta, given)
        return self.cdf_below(y, eta, given) if self.discrete or self.atoms else height, height

    def further_residuals(self, y: Array, eta: Array, given: Given) -> dict[str, Array]:
        """Columns that the table of residuals has for this family alone."""
        return {}

    def quantile(self, p: Any, eta: Array, given: Given) -> Array:
        """The least y whose cdf reaches p. Bisection on the scale of arcsinh finds one of any size."""
        high = np.full(np.broadcast(p, eta, *given.values()).shape, 700.0)
        low = -high
        with np.errstate(all="ignore"):
            for _ in range(_BISECTIONS):
                reached = self.cdf(np.sinh(middle := (low + high) / 2), eta, given) >= p
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.round(np.sinh(high)) if self.discrete else np.sinh(high)

    def draw(self, rng: np.random.Generator, eta: Array, given: Given) -> Array:
        return self.quantile(rng.random(np.broadcast(eta, *given.values()).shape), eta, given)

    @abstractmethod
    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        """The mean and variance of y."""

    def mean(self, eta: Array, given: Given) -> Array:
        """What `scale="response"` describes."""
        return self.moments(eta, given)[0] if self.composite_mean else self.link.inverse(eta)

    def resolution(self, eta: Array, given: Given) -> Any:
        """The change in eta that moves the distribution of y by about its own spread."""
        if self.discrete:
            noise = np.sqrt(self.moments(eta, given)[1]) / given.get("trials", 1)
        else:
            noise = (self.quantile(0.75, eta, given) - self.quantile(0.25, eta, given)) / 1.35
        width = noise / np.abs(self.link.slope(eta))
        # A curved link changes its slope over about one unit, however noisy the response.
        return width if self.link is IDENTITY else np.fmin(width, 1)

    def cdf_below(self, y: Array, eta: Array, given: Given) -> Array:
        """The probability of less than y."""
        return self.cdf(y - 1 if self.discrete else np.nextafter(y, -np.inf), eta, given)

    def reported_parameters(self, given: Given) -> dict[str, Any]:
        """The parameters that are one number, as users know them."""
        return dict(given)

    def invalid(self, y: Array) -> Array:
        """Which responses lie outside the `support`."""
        return np.zeros(len(y), bool)

    def open_side(self, y: Array, trials: Array | None) -> Array:
        """+1 or -1 where the likelihood keeps rising as eta goes to that infinity, and 0 elsewhere.

        It has a row for each category, if any one of them may be set apart from the rest.
        """
        return np.zeros(len(y), int)

    def open_sides(self, y: Array, known: Mapping[str, Array]) -> Array:
        """The same, from all that is known of each row."""
        return self.open_side(y, known.get("trials"))

    # Responses of several categories

    def with_outcomes(self, levels: Sequence[Any], counts: Array) -> "Family":
        """The family for a response with these levels, and so many rows in each."""
        return self

    def probabilities(self, eta: Array, given: Given) -> Array:
        """Each category's, along a new first axis."""
        raise NotImplementedError

    @property
    def first_predictor(self) -> str:
        return "mean"

    def reported(self, names: list[str], rows: Array) -> tuple[list[str], Array]:
        """The fixed effects as users see them, from those of each predictor in turn and their weights."""
        return names, rows

    def row_predictors(self, y: Array) -> Array | None:
        """Weights (sums, predictors, rows), if each row's likelihood needs only a few sums of predictors."""
        return None

    # Fitting

    def fitted(self, likelihood: Any, q: Any) -> "Family":
        """The family, with anything that its fragment learned besides the nodes' posteriors `q`."""
        return self

    def own_unknowns(self, shared: Array) -> dict[str, Array]:
        """What it is given of draws of the shared coefficients, if some of them are its own."""
        return {}

    def transformed(self, y: Array) -> Array:
        """The response on the scale whose mean and sd are given to `adapted` and `centre_and_unit`."""
        return y

    def adapted(self, mean: float, sd: float, stated: Collection[str]) -> "Family":
        """The family, with what it must know of the response. `stated` parameters have formulas or priors."""
        return self

    def centre_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        """A typical eta, and a sizeable change in it."""
        return float(self.link.apply(np.array(mean))), (sd or 1.0) if self.link is IDENTITY else 1.0

    def parameter_priors(self, unit: float) -> dict[str, tuple[float, float]]:
        """Each parameter's median and sd, as declared. A `unit` is a sizeable change in eta."""
        declared = map(self.parameter, self.parameters)
        return {each.name: (each.median * unit**each.in_units, each.sd) for each in declared}

    def near(self, y: Array, given: Given) -> Array:
        """A finite eta that suits each response, near which its log-likelihood bends."""
        return self.link.apply(y)

    def first_weights(self, y: Array, centre: Array | float, given: Given) -> Array:
        """How much each row counts in the first message, given the `centre` of eta."""
        return np.ones_like(y)

    def first_site(self, y: Array, centre: Array | float, given: Given) -> tuple[Array, Array]:
        """Where each row draws eta in the first message, and with what precision."""
        near = self.near(y, given)
        _, slope, w, _ = self.expectations(y, near, np.zeros(len(y)), given)
        pull = np.divide(slope, w, out=np.zeros(len(y)), where=w > 0)
        return near + pull, np.maximum(w, 0) * self.first_weights(y, centre, given)

    def is_noiseless(self, given: Given, guesses: Given) -> Any:
        """Whether the parameters have run so far from their first guesses that only rounding is left."""
        return False

    def width(self, given: Given) -> Any:
        """The distance in eta over which the log-likelihood's curvature changes."""
        return 1.0

    def expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        """The expectations of `terms` when eta is normal."""
        return by_quadrature(self.terms, y, mean, variance, given, self.width(given), self.near)

    def classic_expectations(self, y: Array, mean: Array, variance: Array, given: Given) -> Expected:
        """What the algorithm of Wand (2017) uses in their place."""
        return self.expectations(y, mean, variance, given)

    def joint_expectations(
        self,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Mapping[str, float],
        classic: bool,
    ) -> Expected:
        """Those of the whole log density, when eta and the `predicted` parameters' links are normal.

        `means` is (predictors, rows). `predicted` maps each name, in their order, to a first guess.
        """

        def terms(y: Array, eta: Array, known: Given) -> tuple[Array, ...]:
            value, *slopes = self.terms(y, eta, known)
            return value + self.log_constant(y, known), *slopes

        return self.by_product_rule(terms, y, means, covariances, given, predicted)

    def by_product_rule(
        self,
        terms: Terms,
        y: Array,
        means: Array,
        covariances: Array,
        given: Given,
        predicted: Collection[str],
    ) -> Expected:
        """The joint expectations of any function that gives a value and slopes as `terms` does."""
        places = [self.parameters.index(name) for name in predicted]
        order = [0, *(1 + k for k in places), *(1 + k for k in range(len(self.declared)) if k not in places)]

        def with_links(links: Any, known: Given) -> Given:
            pairs = zip(predicted, links, strict=True)
            return {**known, **{name: self.parameter(name).link.inverse(value) for name, value in pairs}}

        def joint(y: Array, predictors: Any, known: Given) -> tuple[Array, ...]:
            value, *slopes = terms(y, predictors[0], with_links(predictors[1:], known))
            return value, *(slopes[k] for k in order)

        return by_product_rule(joint, y, means, covariances, given, self.width(with_links(means[1:], given)))

    def site(self, y: Array, mean: Array, variance: Array, given: Given) -> tuple[Array, Array]:
        """The (w, h) of exp(h eta - w eta² / 2), which stands for one row when eta ~ N(mean, variance)."""
        arrays = np.broadcast_arrays(y, mean, variance, *given.values())
        y, flat_mean, variance, *values = (each.ravel() for each in arrays)
        _, slope, w, _ = self.expectations(y, flat_mean, variance, dict(zip(given, values, strict=True)))
        return w.reshape(arrays[0].shape), (slope + w * flat_mean).reshape(arrays[0].shape)


@dataclass(frozen=True)
class WithoutDistribution(Family):
    """A family that can be fitted, but cannot describe a new response. `instead` says what to do."""

    instead: ClassVar[str]
    has_distribution = False

    def refusal(self) -> SpvmpError:
        return SpvmpError(
            f"The {self.name} family states no distribution for the response, which this needs. "
            f"{self.instead}"
        )

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        raise self.refusal()

    def moments(self, eta: Array, given: Given) -> tuple[Array, Array]:
        raise self.refusal()


def with_precision(name: str, given: Given) -> Any:
    """A parameter that divides the variance, times each row's precision."""
    return given[name] * given["precision"] if "precision" in given else given[name]


def scale_of(given: Given) -> Any:
    """Each row's sigma, which its precision reduces."""
    return given["sigma"] / np.sqrt(given["precision"]) if "precision" in given else given["sigma"]


def slopes_by_differences(
    family: Family, function: Callable[[Array, Given], Array], eta: Array, given: Given
) -> list[Array]:
    """Those of a function in eta, and in the link of each of the family's parameters."""
    step = _STEP * family.width(given)
    slopes = [(function(eta + step, given) - function(eta - step, given)) / (2 * step)]
    for each in family.declared:
        moved = (each.link.inverse(each.link.apply(given[each.name]) + by) for by in (_STEP, -_STEP))
        above, below = (function(eta, {**given, each.name: value}) for value in moved)
        slopes.append((above - below) / (2 * _STEP))
    return slopes
