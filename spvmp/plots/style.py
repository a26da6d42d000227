"""What every plot shares: figures that stay out of pyplot, colours, and literal text."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from spvmp.errors import SpvmpError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = PALETTE[:2]
GREY = "#555555"
DASHES = ("-", "--", "-.", ":")  # so that curves differ in black and white too
SINGLE = (5.6, 3.8)  # inches
PANEL = (3.5, 2.9)
LETTERS = 16  # of small print, to the inch
_MOST_PANELS = 60
MOST_KEYED_INSIDE = 4


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not know of until `show` is called. Notebooks display it as it is."""

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, by handing it to pyplot."""
        from matplotlib import pyplot

        if not pyplot.fignum_exists(getattr(self.canvas.manager, "num", -1)):
            adopt: Any = lambda **_: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def single(ax: Axes | None, size: tuple[float, float] = SINGLE) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        return panels(1, size=size)[0]
    if not isinstance(ax, Axes):
        raise SpvmpError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panels(
    count: int,
    *,
    ax: Axes | None = None,
    size: tuple[float, float] | None = None,
    across: int = 3,
    shared: bool = False,
) -> list[Axes]:
    """`count` axes on a new figure, in rows of at most `across`; or the caller's `ax` if one is enough."""
    if ax is not None:
        if count > 1:
            raise SpvmpError(f"This plot has {count} panels, but ax= holds one. Choose one, or omit ax=.")
        return [single(ax)]
    if count > _MOST_PANELS:
        raise SpvmpError(f"This plot has {count:,} panels, and a figure holds {_MOST_PANELS}. Choose fewer.")
    width, height = size or (SINGLE if count == 1 else PANEL)
    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns, wspace=0 if shared else 0.06, hspace=0 if shared else 0.05)
    axes = [figure.add_subplot(grid[place]) for place in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
        if shared and panel is not axes[0]:
            panel.sharex(axes[0])
            panel.sharey(axes[0])
    return axes


def label_once(axes: Sequence[Axes], note: str) -> None:
    """Move the labels that shared panels repeat to the edges of their figure, and put `note` above."""
    figure = figure_of(axes[0])
    figure.set_figheight(figure.get_figheight() + 0.5)
    figure.supxlabel(axes[0].get_xlabel(), fontsize="medium")
    figure.supylabel(axes[0].get_ylabel(), fontsize="medium")
    figure.suptitle(plain(note, int(LETTERS * figure.get_figwidth())), fontsize="small", color=GREY)
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for place, ax in enumerate(axes):
        ax.set(xlabel="", ylabel="")
        ax.tick_params(labelleft=place % columns == 0, labelbottom=place + columns >= len(axes))


def figure_of(ax: Axes) -> matplotlib.figure.Figure:
    """The whole figure, even where the axes lie in a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, before the layout adjusts them."""
    box, dpi = ax.get_window_extent(), figure_of(ax).dpi
    return box.width / dpi, box.height / dpi


def plain(value: Any, width: int | None = None) -> str:
    """A name or level as text that matplotlib will not read as mathematics, wrapped to `width`."""
    text = written(value)
    return (textwrap.fill(text, width) if width else text).replace("$", r"\$")


def shortened(value: Any, width: int = 24) -> str:
    """As `plain`, but on one line, with the middle of a long label left out."""
    text = written(value)
    return plain(text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}")


def written(value: Any, digits: int = 6) -> str:
    """A value as a reader would write it."""
    if isinstance(value, tuple):
        return ":".join(map(written, value))
    if isinstance(value, float | np.floating):
        size = abs(float(value))
        whole = (size.is_integer() or size >= 10 ** (digits - 1)) and size < 1e15
        return f"{value:.0f}" if whole else f"{value:.{digits}g}"
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00").removesuffix(":00")
    return str(value)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def colours(count: int) -> list[Any]:
    """A colour for each of `count` curves."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def legend(
    ax: Axes,
    handles: Sequence[Artist],
    labels: Sequence[str],
    title: str | None = None,
    outside: bool = False,
) -> None:
    """A key to the curves, beside the axes if it is too long to fit among them."""
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(labels) // 14)}
    key = ax.legend(
        handles,
        ["-"] * len(labels),
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        **(beside if outside or len(labels) > MOST_KEYED_INSIDE else {"loc": "best"}),
    )
    # Set afterwards, as matplotlib drops entries whose label starts with an underscore.
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set_text(label)


def caption(ax: Axes, *parts: str) -> None:
    """Small print above the axes: the parts in turn, with as many to a line as fit."""
    width = max(20, int(LETTERS * inches(ax)[0]))
    lines: list[str] = []
    for part in filter(None, parts):
        if lines and len(lines[-1]) + len(part) + 2 <= width:
            lines[-1] += f"; {part}"
        else:
            lines.append(part)
    ax.set_title("\n".join(plain(line, width) for line in lines), loc="left", fontsize="small", color=GREY)


def zero_line(ax: Axes, *, vertical: bool = False) -> None:
    """Mark no effect."""
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)


def dots(count: int) -> dict[str, Any]:
    """Scatter settings that keep `count` points readable."""
    crowding = max(count / 150, 1)
    return {
        "s": max(14 / crowding**0.4, 3),
        "alpha": max(0.6 / crowding**0.25, 0.15),
        "linewidths": 0,
        "rasterized": count > 2000,
    }
