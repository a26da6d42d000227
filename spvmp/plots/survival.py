"""A model's survival curves, over the Kaplan-Meier estimate."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spvmp.plots import bands, style


def plot_survival(table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """`table` is `fit.kaplan_meier`."""
    ax, by = style.single(ax), table.attrs["by"]
    curves = list(table.groupby(by, sort=False, observed=True)) if by else [((), table)]
    handles = []
    for place, ((_, curve), colour) in enumerate(zip(curves, style.colours(len(curves)), strict=True)):
        times = curve["time"].to_numpy()
        handles.append(bands.draw_band(ax, times, curve, colour, style.DASHES[place % len(style.DASHES)]))
        ax.step(times, curve["estimate"], where="post", color=colour if by else style.GREY, linewidth=0.8)
    if by:
        style.legend(ax, handles, [style.plain(labels) for labels, _ in curves], style.plain(":".join(by)))
    ax.set(xlabel="Time (days)" if table.attrs["durations"] else "Time", ylabel="Survival", ylim=(0, 1.02))
    ax.margins(x=0.01)
    style.caption(ax, f"Model, with {style.percent(level)} bands", "steps: Kaplan-Meier")
    return style.figure_of(ax)
