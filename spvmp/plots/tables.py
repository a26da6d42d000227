"""Choosing, splitting and thinning the tables that plots are drawn from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice
from spvmp.errors import SpvmpError
from spvmp.plots.protocol import FitTables
from spvmp.plots.scales import scale_of

MOST_POINTS = 5000


def chosen(given: str | Sequence[str] | None, known: Sequence[str], what: str) -> list[str]:
    """The names that the caller asked for, or all of them."""
    if given is None:
        return list(known)
    names = listed(given)
    if not names:
        raise SpvmpError(f"{what} is empty, so there is nothing to draw.")
    return [check_choice(what, name, known) for name in names]


def listed(given: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(given) if pd.api.types.is_list_like(given) else [given]


def required_rows(fit: FitTables) -> pd.DataFrame:
    """The rows that the fit used, numbered afresh because their own labels may repeat."""
    rows = fit.data
    if rows is None:
        raise SpvmpError(
            "This plot shows the data, but the fit holds no rows: it was saved without data=True, "
            "updated, or fitted on Dask. Draw plot() or plot_curve() with their default marks."
        )
    return rows.reset_index(drop=True)


def marked_rows(fit: FitTables, marks: str) -> pd.DataFrame | None:
    """The rows to mark on a plot, if there are to be any."""
    check_choice("marks", marks, ("auto", "points", "rug", "none"))
    return None if marks == "none" or (marks == "auto" and fit.data is None) else required_rows(fit)


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """No more rows than a panel can show: the same random ones every time."""
    return table if len(table) <= MOST_POINTS else table.sample(MOST_POINTS, random_state=0)


def split(table: pd.DataFrame, by: Sequence[str]) -> dict[tuple[Any, ...], pd.DataFrame]:
    """The rows for each combination of the `by` columns, in order of appearance."""
    if not by:
        return {(): table}
    return dict(iter(table.groupby(list(by), sort=False, observed=True)))


def matching(rows: pd.DataFrame, by: Sequence[str], key: tuple[Any, ...]) -> pd.DataFrame:
    """The rows whose `by` columns have the values `key`."""
    same = [rows[column].isin([value]) for column, value in zip(by, key, strict=True) if column in rows]
    return rows[np.all(same, axis=0)] if same else rows


def aligned(rows: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The data's rows as a curve's table has them: under its names, and within the one cycle it shows."""
    rows = rows.rename(columns=table.attrs.get("renamed", {}))
    for name, period in table.attrs.get("periods", {}).items():
        scale = scale_of(table, name)
        rows[name] = scale.folded(rows[name], table[name].min(), period)
    return rows


def observed(fit: FitTables, rows: pd.DataFrame) -> pd.Series:
    """The response of these rows on the scale of the fitted curve: 0 or 1, say, for a yes or no."""
    return fit.residuals(rows)["observed"]
