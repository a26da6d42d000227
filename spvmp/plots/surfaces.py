"""A function of two variables as a map, left blank where no data are near."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import interpolate, ndimage

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.plots import style, tables
from spvmp.plots.scales import scale_of

SIZE = (4.3, 3.6)  # inches, of one map among several
_PIXELS = 240
_TOO_FAR = 0.1  # as a share of each side


def draw_surfaces(
    axes: Sequence[Axes],
    surfaces: Sequence[tuple[pd.DataFrame, pd.DataFrame | None]],
    variables: Sequence[str],
    label: str,
    *,
    column: str = "mean",
    signed: bool,
    to_scale: bool,
    dots: bool,
) -> None:
    """Map each table beside its data's rows, on one colour scale, which is centred on zero if `signed`.

    `to_scale` gives both axes the same unit of length, and `dots` marks the rows.
    """
    surfaces = [(table, None if rows is None else tables.aligned(rows, table)) for table, rows in surfaces]
    maps = [_heights(table, rows, variables, column) for table, rows in surfaces]
    low, high = min(z.min() for _, _, z in maps), max(z.max() for _, _, z in maps)
    levels = MaxNLocator(12, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    reach = np.abs(levels).max()
    colouring = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": "viridis"}
    for ax, (table, rows), (x, y, z) in zip(axes, surfaces, maps, strict=True):
        filled = ax.contourf(x, y, z, levels, **colouring)
        ax.contour(x, y, z, levels, colors="black", linewidths=0.3, linestyles="solid", alpha=0.35)
        across, up = (scale_of(table, name) for name in variables)
        if dots and rows is not None:
            shown = tables.thinned(rows)
            marks = style.dots(len(shown))
            marks["s"] /= 2.5
            ax.scatter(across.place(shown[across.name]), up.place(shown[up.name]), color="black", **marks)
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        across.label(ax.xaxis)
        up.label(ax.yaxis)
        # A long thin strip would be unreadable if drawn to scale.
        if to_scale and 1 / 3 < np.ptp(y) / np.ptp(x) < 3:
            ax.set_aspect("equal")
        bar = style.figure_of(ax).colorbar(filled, cax=ax.inset_axes((1.04, 0, 0.045, 1)))
        bar.set_label(style.plain(label, 36))
        bar.ax.tick_params(labelsize="small")


def _heights(
    table: pd.DataFrame, rows: pd.DataFrame | None, variables: Sequence[str], column: str
) -> tuple[Array, Array, np.ma.MaskedArray]:
    """The surface on a grid fine enough for the blank region to have a smooth edge."""
    scales = [scale_of(table, name) for name in variables]
    (x, across), (y, up) = (np.unique(s.place(table[s.name]), return_inverse=True) for s in scales)
    if min(x.size, y.size) < 2:
        raise SpvmpError(f"A map needs at least two values of each of {' and '.join(variables)}.")
    # The table leaves out points where the formula has no value, and so does the map.
    coarse, absent = np.zeros((y.size, x.size)), np.ones((y.size, x.size))
    coarse[up, across], absent[up, across] = table[column], 0
    nearest = ndimage.distance_transform_edt(absent, return_distances=False, return_indices=True)
    fine_x, fine_y = (np.linspace(knots[0], knots[-1], _PIXELS) for knots in (x, y))
    heights, gaps = (
        interpolate.RectBivariateSpline(y, x, each, kx=1, ky=1)(fine_y, fine_x)
        for each in (coarse[tuple(nearest)], absent)
    )
    z = np.ma.masked_array(heights, gaps > 0.5)
    if rows is None:
        return fine_x, fine_y, z
    row_x, row_y = (scale.place(rows[scale.name]) for scale in scales)
    counts = np.histogram2d(row_y, row_x, _PIXELS, [y[[0, -1]], x[[0, -1]]])[0]
    if not counts.any():
        return fine_x, fine_y, z
    far = ndimage.distance_transform_edt(counts == 0) > _TOO_FAR * _PIXELS
    return fine_x, fine_y, np.ma.masked_array(z, far)


def is_isotropic(terms: pd.DataFrame, variables: Sequence[str]) -> bool:
    """Whether a smooth among `fit.terms()` treats the two variables as coordinates in one unit."""
    smooths = terms[terms["kind"] == "smooth"]["variables"]
    return any(set(own) == set(variables) and "te(" not in str(name) for name, own in smooths.items())
