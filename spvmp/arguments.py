"""Checks on the arguments that several results share."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from spvmp.errors import SpvmpError

# 4 GB of doubles.
MAX_DRAWN_VALUES = 500_000_000


def check_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise SpvmpError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def tails(level: Any) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    outside = (1 - check_level(level)) / 2
    return outside, 1 - outside


def check_choice(what: str, given: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if isinstance(given, str) and given in choices:
        return given
    nearest = difflib.get_close_matches(given, choices, n=1) if isinstance(given, str) else []
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(map(repr, choices[:20])) + (", ..." if len(choices) > 20 else "")
    known = f"must be one of {listed}" if choices else "has nothing to name in this model"
    raise SpvmpError(f"{what} {known}, but is {brief(given)}.{hint}")


def check_flag(what: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise SpvmpError(f"{what} must be True or False, not {brief(given)}.")
    return bool(given)


def check_count(what: str, given: Any, least: int = 1) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise SpvmpError(f"{what} must be a whole number of at least {least}, not {brief(given)}.")
    return int(given)


def check_draws(n: Any, width: int) -> int:
    """The number of draws, each of `width` values."""
    count = check_count("n, the number of draws,", n)
    if count * max(width, 1) > MAX_DRAWN_VALUES:
        raise SpvmpError(
            f"{count:,} draws of {width:,} values exceed the limit of {MAX_DRAWN_VALUES:,} values in all. "
            "Ask for fewer draws or fewer rows."
        )
    return count


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpvmpError(
            f"seed must be None, a non-negative whole number or a numpy Generator, not {brief(seed)}."
        ) from None


def brief(given: Any) -> str:
    text = repr(given)
    return text if len(text) <= 60 else f"a {type(given).__name__}"
