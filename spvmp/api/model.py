"""A model that has been compiled but not fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from spvmp.api import plot_methods
from spvmp.api.fit import Fit
from spvmp.api.progress import reporter
from spvmp.api.validation import check_progress
from spvmp.compiler.model import CompiledModel
from spvmp.design import Design
from spvmp.design.rows import Training
from spvmp.errors import warn
from spvmp.families import Family
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior import fitting
from spvmp.results import summary
from spvmp.results.diagnostics import fit_checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spvmp.cluster.rows import FrameRows


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `spvmp.model` returns. Printing it shows the terms, the priors and the fragments.

    Examples
    --------
    >>> print(spvmp.model("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93")))
    Formula: MPG.city ~ s(Weight)
    Family:  gaussian, identity link
    ...
    """

    _compiled: CompiledModel
    _design: Design
    _rows: Training | FrameRows
    _family: Family
    _weights_column: str | None

    @property
    def graph(self) -> Any:
        """The factor graph that fitting runs, with its `nodes` and `fragments`."""
        return self._compiled.graph

    def fit(self, *, progress: bool | None = None) -> Fit:
        """Pass the messages, and warn of anything that should be known before trusting the result.

        Parameters
        ----------
        progress : bool, optional
            Whether to show a bar. By default a terminal or notebook shows one after 1.5 s.

        Returns
        -------
        Fit
            The fitted model.

        Examples
        --------
        >>> spvmp.model("MPG.city ~ Weight", spvmp.datasets.load("cars93")).fit().converged
        True
        """
        rows = self._rows
        with reporter(check_progress(progress)) as report, blas.serial():
            fitted, training = (
                fitting.run(self._compiled, report)[0],
                rows if isinstance(rows, Training) else None,
            )
            fitted = replace(
                fitted, n_dropped=rows.n_dropped, weights_column=self._weights_column, training=training
            )
            found = fit_checks.find(fitted, rows) if isinstance(rows, Training) else rows.findings(fitted)
            fitted = found.added_to(fitted)
        for warning in fitted.warnings:
            warn(warning)
        return Fit(fitted)

    def plot_graph(self, *, ax: Axes | None = None) -> Figure:
        """Draw the factor graph.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            Nodes are rounded boxes, and fragments are squares.

        Examples
        --------
        >>> figure = spvmp.model("MPG.city ~ Weight", spvmp.datasets.load("cars93")).plot_graph()
        """
        return plot_methods.plot_graph(self.graph, ax=ax)

    def __repr__(self) -> str:
        facts = summary.model_facts(
            self._design, self._family, self._compiled.data_summary.n_rows, self._rows.n_dropped
        )
        terms = summary.term_facts(self._design)
        return "\n".join(
            [*summary.fact_lines([*facts, *terms]), *self._design.notes, "", *self._compiled.describe()]
        )
