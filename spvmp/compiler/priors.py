"""The priors that users choose."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite, nan
from numbers import Real
from typing import Any

from spvmp.errors import SpvmpError

_BASES = "default", "diffuse"
_HALF_T_DF = 2.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors for chosen parameters, by their names in `Fit.parameters` and in the data's units.

    Parameters
    ----------
    normal : dict
        A `(mean, sd)` for each chosen fixed effect.
    half_t : dict
        For each chosen standard deviation, a `scale` with 2 degrees of freedom, or a `(scale, df)`.
    log_normal : dict
        A `(median, sd of the log)` for each of a family's other parameters that is chosen.
    base : {"default", "diffuse"}
        The priors of all the rest.

    Examples
    --------
    >>> import spvmp
    >>> priors = spvmp.Priors(normal={"Days": (10, 5)}, half_t={"sd(Intercept | Subject)": 30})
    >>> fit = spvmp.fit("Reaction ~ Days + (1 | Subject)", spvmp.datasets.load("sleepstudy"), priors=priors)
    """

    normal: Mapping[str, Any] = field(default_factory=dict)
    half_t: Mapping[str, Any] = field(default_factory=dict)
    log_normal: Mapping[str, Any] = field(default_factory=dict)
    base: str = "default"

    def __post_init__(self) -> None:
        if not (isinstance(self.base, str) and self.base in _BASES):
            raise SpvmpError(f"The base of Priors must be 'default' or 'diffuse', not {self.base!r}.")
        forms = {"normal": "(mean, sd)", "half_t": "scale or (scale, df)", "log_normal": "(median, sd)"}
        for kind, form in forms.items():
            chosen = getattr(self, kind)
            if not isinstance(chosen, Mapping):
                raise SpvmpError(f"Priors({kind}=...) takes a dict from parameter names to {form}.")
            object.__setattr__(
                self, kind, {str(name): _pair(kind, form, name, chosen[name]) for name in chosen}
            )


def resolve(priors: object) -> Priors:
    """The priors that a user's `priors` argument means."""
    if isinstance(priors, Priors):
        return priors
    if priors is None or (isinstance(priors, str) and priors in _BASES):
        return Priors(base=priors or "default")
    raise SpvmpError(f"priors must be None, 'diffuse' or a spvmp.Priors, not {priors!r}.")


def _pair(kind: str, form: str, name: object, value: Any) -> tuple[float, float]:
    pair: Any = (value, _HALF_T_DF) if kind == "half_t" and isinstance(value, Real) else value
    try:
        first, second = map(float, pair)
    except (TypeError, ValueError):
        first = second = nan
    spreads = [second] if kind == "normal" else [first, second]
    if isinstance(pair, str) or not (isfinite(first) and all(1e-100 < each < 1e100 for each in spreads)):
        raise SpvmpError(
            f"The {kind} prior of {name!r} must be {form}, finite and of positive spread, not {value!r}."
        )
    return first, second
