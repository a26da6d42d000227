"""What an axis measures and where other variables are held, in the user's own names."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import name_of
from spvmp.plots.style import written

_MOST_HELD = 3


def response(fit: FitTables) -> str:
    """The response as it is drawn: binomial counts become proportions."""
    return "proportion of successes" if fit.response.startswith("cbind(") else fit.response


def quantity(fit: FitTables, scale: str) -> str:
    """What a curve on this scale measures."""
    if fit.target.endswith("categories"):
        if scale == "response":
            return f"P({fit.response} = category)"
        if fit.target == "ordered categories":
            return f"latent {fit.response}"
        return "log odds" if scale == "link" else f"log odds of {fit.response} = {scale}"
    if scale not in ("response", "link"):
        return scale
    if fit.success is not None:
        expected = f"P({fit.response} = {written(fit.success)})"
    else:
        expected = response(fit) if fit.target == "mean" else f"{fit.target} of {response(fit)}"
    if scale == "response" or fit.link == "identity":
        return expected
    return f"{fit.link} of {'mean ' * (expected == fit.response)}{expected}"


def held(table: pd.DataFrame) -> str:
    """Where a curve's other variables are."""
    names = table.attrs["held"]
    shown = names if len(names) <= _MOST_HELD else names[: _MOST_HELD - 1]
    values = settings([name_of(table, name) for name in shown], [table[name].iloc[0] for name in shown])
    return f"at {values}" * bool(names) + f", {len(names) - len(shown)} more held" * (shown != names)


def settings(names: Iterable[str], values: Iterable[Any]) -> str:
    """Variables with their values, as in "sex = male, age = 40"."""
    return ", ".join(f"{name} = {written(value, 4)}" for name, value in zip(names, values, strict=True))
