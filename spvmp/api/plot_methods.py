"""The public drawing calls. They import matplotlib only when called.

Each returns a matplotlib figure that pyplot does not know of: a notebook displays it, `savefig`
writes it and `show` opens a window. Given `ax`, a plot of one panel is drawn there instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spvmp.api.fit import Fit


class PlotMethods:
    """The drawing methods of `Fit`."""

    @property
    def _fit(self) -> Fit:
        return cast("Fit", self)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        marks: str = "auto",
        simultaneous: bool = False,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Every term with its band, on the scale of the linear predictor; or those named in `terms()`.

        `marks` shows the data as partial residuals ("points"), as a "rug", or not at all ("none").
        By default a model with an identity link has points, and any other a rug.

        >>> fit = spvmp.fit("Ozone ~ s(Wind) + s(Temp)", spvmp.datasets.load("airquality"))
        >>> [ax.get_xlabel() for ax in fit.plot().axes]
        ['Wind', 'Temp']
        """
        from spvmp import plots

        return plots.plot_terms(self._fit, terms, marks, simultaneous, level, ax)

    def plot_curve(
        self,
        variable: str | Sequence[str],
        *,
        marks: str = "auto",
        show: str = "mean",
        ax: Axes | None = None,
        **options: Any,
    ) -> Figure:
        """Draw `curve(variable, **options)`: curves with their bands, or a map for two variables.

        `marks` shows the observations as "points", as a "rug", or not at all ("none"). By default they
        are points unless another variable is held still. A map can `show` "mean", "sd", "lower" or "upper".

        >>> fit = spvmp.fit("accel ~ s(times)", spvmp.datasets.load("mcycle"))
        >>> figure = fit.plot_curve("times", derivative=1, simultaneous=True)
        """
        from spvmp import plots

        return plots.plot_curve(self._fit, variable, marks, show, ax, options)

    def plot_contrast(
        self,
        variable: str | Sequence[str],
        between: Mapping[str, Sequence[Any]],
        *,
        show: str = "mean",
        ax: Axes | None = None,
        **options: Any,
    ) -> Figure:
        """Draw `contrast(variable, between, **options)` against a line at zero.

        >>> fit = spvmp.fit("weight ~ Variety + s(Time, by=Variety)", spvmp.datasets.load("soybean"))
        >>> figure = fit.plot_contrast("Time", between={"Variety": ("P", "F")})
        """
        from spvmp import plots

        return plots.plot_contrast(self._fit, variable, between, show, ax, options)

    def plot_groups(
        self,
        group: str | None = None,
        *,
        effects: str | Sequence[str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw `group_effects(group)` in rank order, with a panel for each of the `effects`.

        >>> fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> figure = fit.plot_groups("Subject", effects="Days")
        """
        from spvmp import plots

        return plots.plot_groups(self._fit, group, effects, level, ax)

    def plot_group_curves(
        self,
        variable: str,
        group: str | None = None,
        *,
        labels: Any = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Each group's fitted curve along `variable`, over its own data, in a panel each.

        `labels` chooses the groups. By default there are at most 24, spread evenly through the data.

        >>> fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> figure = fit.plot_group_curves("Days", labels=[308, 309])
        """
        from spvmp import plots

        return plots.plot_group_curves(self._fit, variable, group, labels, level, ax)

    def plot_posterior(
        self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """The density of each row of `parameters()`, or of those named, with its interval shaded."""
        from spvmp import plots

        return plots.plot_posterior(self._fit, parameters, level, ax)

    def plot_elbo(self, *, ax: Axes | None = None) -> Figure:
        """The lower bound after each sweep of message passing."""
        from spvmp import plots

        return plots.plot_elbo(self._fit, ax)

    def plot_diagnostics(self, data: Any = None, *, seed: Any = 0) -> Figure:
        """Four checks of the model from `residuals(data)`, which are standard normal if it is right."""
        from spvmp import plots

        return plots.plot_diagnostics(self._fit, data, seed)


def plot_compare(comparison: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw the table that `compare` returns: each score against the best, with its standard error.

    >>> cars = spvmp.datasets.load("cars93")
    >>> fits = {term: spvmp.fit(f"MPG.city ~ {term}", cars) for term in ("Weight", "s(Weight)")}
    >>> figure = spvmp.plot_compare(spvmp.compare(fits))
    """
    from spvmp import plots

    return plots.plot_compare(comparison, ax)


def plot_graph(graph: Any, *, ax: Axes | None = None) -> Figure:
    """Draw a factor graph, compiled or built by hand: nodes as rounded boxes, fragments as squares.

    >>> model = spvmp.model("accel ~ s(times)", spvmp.datasets.load("mcycle"))
    >>> figure = spvmp.plot_graph(model.graph)
    """
    from spvmp import plots

    return plots.plot_graph(graph, ax)
