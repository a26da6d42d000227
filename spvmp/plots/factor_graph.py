"""A factor graph, drawn as a tree that grows to the right from its best-connected node."""

from __future__ import annotations

import re
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from spvmp.errors import SpvmpError
from spvmp.plots import style

_MOST_VERTICES = 400
# In inches, for the type size below.
_POINTS, _LETTER, _LINE, _GAP = 8, 0.068, 0.14, 0.22


@dataclass(eq=False)
class _Vertex:
    label: str
    is_node: bool
    neighbours: list[_Vertex] = field(default_factory=list)
    children: list[_Vertex] = field(default_factory=list)
    column: int = -1
    row: float = 0.0


def plot_graph(graph: Any, ax: Axes | None) -> Figure:
    """Draw a graph's nodes as rounded boxes, and its fragments as squares joined to their nodes.

    `graph.nodes` and `graph.fragments` each have a `name`, and each fragment has its `nodes`.
    """
    vertices = _vertices(graph)
    rows = _arrange(vertices)
    widths = np.zeros(max(vertex.column for vertex in vertices) + 1)
    for vertex in vertices:
        letters = max(map(len, vertex.label.split("\n")))
        widths[vertex.column] = max(widths[vertex.column], _LETTER * letters + 0.16 * vertex.is_node)
    rights = np.cumsum(widths + _GAP) - _GAP / 2
    centres = rights - widths / 2
    pitch = _LINE * max(vertex.label.count("\n") + 1 for vertex in vertices) + 0.3
    width, height = rights[-1] + _GAP / 2, pitch * (rows + 0.2)

    ax = style.single(ax, (width + 0.1, height + 0.1))
    ax.set(xlim=(0, width), ylim=(rows - 0.6, -0.8))
    ax.set_axis_off()
    for vertex in vertices:
        x, y = centres[vertex.column], vertex.row
        for other in vertex.neighbours:
            if other.column > vertex.column:
                _draw_edge(ax, (x, y), (centres[other.column], other.row), rights[vertex.column])
        _draw_vertex(ax, vertex, x, y)
    return style.figure_of(ax)


def _vertices(graph: Any) -> list[_Vertex]:
    if not (hasattr(graph, "nodes") and hasattr(graph, "fragments")):
        raise SpvmpError(
            f"Expected a factor graph, not {type(graph).__name__}. A model has its own plot_graph()."
        )
    count = len(graph.nodes) + len(graph.fragments)
    if not 0 < count <= _MOST_VERTICES:
        raise SpvmpError(
            f"The graph has {count:,} nodes and fragments; a drawing holds 1 to {_MOST_VERTICES}."
        )
    nodes = {id(node): _Vertex(_wrapped(node.name, 24), True) for node in graph.nodes}
    fragments = []
    for fragment in graph.fragments:
        vertex = _Vertex(_wrapped(fragment.name, 16), False, [nodes[id(node)] for node in fragment.nodes])
        for node in vertex.neighbours:
            node.neighbours.append(vertex)
        fragments.append(vertex)
    return [*nodes.values(), *fragments]


def _wrapped(name: str, width: int) -> str:
    """The name in short lines, broken at spaces or between the words of a class's name."""
    lines = [""]
    for word in re.split(r"(?<= )|(?<=[a-z])(?=[A-Z])", str(name)):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return style.plain("\n".join(line.rstrip() for line in lines))


def _arrange(vertices: list[_Vertex]) -> int:
    """Give each vertex a column and a row, and count the rows.

    The column is the distance from a root. The graph is bipartite, so every edge, even one that
    closes a loop, joins neighbouring columns and need not pass behind a label.
    """
    rows = 0

    def stack(vertex: _Vertex) -> None:
        nonlocal rows
        for child in vertex.children:
            stack(child)
        if vertex.children:
            vertex.row = (vertex.children[0].row + vertex.children[-1].row) / 2
        else:
            vertex.row, rows = rows, rows + 1

    for root in sorted(vertices, key=lambda vertex: (not vertex.is_node, -len(vertex.neighbours))):
        if root.column >= 0:
            continue
        root.column = 0
        queue = deque([root])
        while queue:
            parent = queue.popleft()
            for other in parent.neighbours:
                if other.column < 0:
                    other.column = parent.column + 1
                    parent.children.append(other)
                    queue.append(other)
        stack(root)
    return rows


def _draw_edge(ax: Axes, start: tuple[float, float], end: tuple[float, float], bend: float) -> None:
    """Level within each column, changing row only in the gap that begins at `bend`."""
    y0, y1, middle = start[1], end[1], bend + _GAP / 2
    corners = [start, (bend, y0), (middle, y0), (middle, y1), (bend + _GAP, y1), end]
    steps = [Path.MOVETO, Path.LINETO, Path.CURVE4, Path.CURVE4, Path.CURVE4, Path.LINETO]
    ax.add_patch(PathPatch(Path(corners, steps), fill=False, edgecolor=style.GREY, linewidth=0.9))


def _draw_vertex(ax: Axes, vertex: _Vertex, x: float, y: float) -> None:
    if vertex.is_node:
        box = {"boxstyle": "round,pad=0.5,rounding_size=0.9", "fc": "#E3F0F8", "ec": style.BLUE}
        ax.text(x, y, vertex.label, ha="center", va="center", fontsize=_POINTS, bbox=box)
    else:
        ax.plot(x, y, "s", color="black", markersize=7)
        ax.annotate(
            vertex.label, (x, y), (0, 6), textcoords="offset points", ha="center", va="bottom", size=_POINTS
        )
