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

    from spvmp.plots.protocol import FitTables
    from spvmp.posterior.fitted import FittedModel


class PlotMethods:
    """The drawing methods of `Fit`."""

    _model: FittedModel

    @property
    def _fit(self) -> FitTables:
        return cast("FitTables", self)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        marks: str = "auto",
        simultaneous: bool = False,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw every term with its band, on the scale of the linear predictor.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw, as `terms()` names them.
        marks : {"auto", "points", "rug", "none"}
            How to show the data. "points" are partial residuals, and are the default under an identity link.
            Otherwise the default is a rug.
        simultaneous : bool
            Whether each band holds for the whole of its curve at once.
        level : float
            The probability of the central interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term.

        Examples
        --------
        >>> fit = spvmp.fit("Ozone ~ s(Wind) + s(Temp)", spvmp.datasets.load("airquality"))
        >>> [ax.get_xlabel() for ax in fit.plot().axes]
        ['Wind', 'Temp']
        """
        from spvmp import plots

        return plots.plot_terms(self._fit, self._model, terms, marks, simultaneous, level, ax)

    def plot_curve(
        self,
        variable: str | Sequence[str],
        *,
        marks: str = "auto",
        show: str = "mean",
        ax: Axes | None = None,
        **options: Any,
    ) -> Figure:
        """Draw the table of `curve`: curves with their bands, or a map for two variables.

        Parameters
        ----------
        variable : str or pair of str
            What the curve runs along.
        marks : {"auto", "points", "rug", "none"}
            How to show the observations. By default they are points unless another variable is held still.
        show : {"mean", "sd", "lower", "upper"}
            The summary that a map displays.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.
        **options
            Passed to `curve`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("accel ~ s(times)", spvmp.datasets.load("mcycle"))
        >>> figure = fit.plot_curve("times", derivative=1, simultaneous=True)
        """
        from spvmp import plots

        return plots.plot_curve(self._fit, self._model, variable, marks, show, ax, options)

    def plot_contrast(
        self,
        variable: str | Sequence[str],
        between: Mapping[str, Sequence[Any]],
        *,
        show: str = "mean",
        ax: Axes | None = None,
        **options: Any,
    ) -> Figure:
        """Draw the table of `contrast` against a line at zero.

        Parameters
        ----------
        variable, between
            As in `contrast`.
        show : {"mean", "sd", "lower", "upper"}
            The summary that a map displays.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.
        **options
            Passed to `contrast`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("weight ~ Variety + s(Time, by=Variety)", spvmp.datasets.load("soybean"))
        >>> figure = fit.plot_contrast("Time", between={"Variety": ("P", "F")})
        """
        from spvmp import plots

        return plots.plot_contrast(self._fit, variable, between, show, ax, options)

    def plot_means(self, by: str | Sequence[str], *, ax: Axes | None = None, **options: Any) -> Figure:
        """Draw the table of `marginal_means`.

        Parameters
        ----------
        by : str or list of str
            The first variable runs along the axis, and the levels of any others get a colour each.
        ax : matplotlib.axes.Axes, optional
            Where to draw the plot.
        **options
            Passed to `marginal_means`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight + DriveTrain * Origin", spvmp.datasets.load("cars93"))
        >>> figure = fit.plot_means(["DriveTrain", "Origin"])
        """
        from spvmp import plots

        return plots.plot_means(self._fit, by, ax, options)

    def plot_comparisons(self, variable: str, *, ax: Axes | None = None, **options: Any) -> Figure:
        """Draw the table of `comparisons` against a line at no effect.

        Parameters
        ----------
        variable : str
            Whose levels are compared.
        ax : matplotlib.axes.Axes, optional
            Where to draw the plot.
        **options
            Passed to `comparisons`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight + DriveTrain * Origin", spvmp.datasets.load("cars93"))
        >>> figure = fit.plot_comparisons("DriveTrain", by="Origin")
        """
        from spvmp import plots

        return plots.plot_comparisons(self._fit, variable, ax, options)

    def plot_parameters(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of the parameters.

        Parameters
        ----------
        parameters : str or list of str, optional
            The rows of `parameters()` to draw. The default is the fixed effects, without the intercept.
        exponentiate, level
            As in `parameters`. Ratios get a logarithmic axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw the plot.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("y ~ lbase + trt + (1 | subject)", spvmp.datasets.load("epil"), "poisson")
        >>> figure = fit.plot_parameters(exponentiate=True)
        """
        from spvmp import plots

        return plots.plot_parameters(
            self._fit, self._model.fixed_effects[0], parameters, exponentiate, level, ax
        )

    def plot_predictive(self, data: Any = None, *, seed: Any = 0, ax: Axes | None = None) -> Figure:
        """Draw the responses beside simulated ones: densities, a rootogram, or binned calibration.

        Parameters
        ----------
        data, seed
            As in `checks`.
        ax : matplotlib.axes.Axes, optional
            Where to draw the plot.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("y ~ lbase + trt + (1 | subject)", spvmp.datasets.load("epil"), "poisson")
        >>> figure = fit.plot_predictive()
        """
        from spvmp import plots

        return plots.plot_predictive(self._fit, self._model, data, seed, ax)

    def plot_groups(
        self,
        group: str | None = None,
        *,
        effects: str | Sequence[str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the groups' effects in rank order.

        Parameters
        ----------
        group : str, optional
            The grouping factor, which may be left out if there is only one.
        effects : str or list of str, optional
            The effects to draw. The default is all.
        level : float
            The probability of the central interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each effect.

        Examples
        --------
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
        """Draw each group's fitted curve over its own data.

        Parameters
        ----------
        variable : str
            What the curves run along.
        group : str, optional
            The grouping factor, which may be left out if there is only one.
        labels : list, optional
            The groups to draw. By default there are at most 24, spread evenly through the data.
        level : float
            The probability of the central interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each group.

        Examples
        --------
        >>> fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> figure = fit.plot_group_curves("Days", labels=[308, 309])
        """
        from spvmp import plots

        return plots.plot_group_curves(self._fit, self._model, variable, group, labels, level, ax)

    def plot_posterior(
        self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """Draw the parameters' posterior densities, with their intervals shaded.

        Parameters
        ----------
        parameters : str or list of str, optional
            The rows of `parameters()` to draw. The default is all.
        level : float
            The probability of the central interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each parameter.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> figure = fit.plot_posterior("sigma")
        """
        from spvmp import plots

        return plots.plot_posterior(self._fit, parameters, level, ax)

    def plot_elbo(self, *, ax: Axes | None = None) -> Figure:
        """Draw the lower bound after each sweep of message passing.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> figure = fit.plot_elbo()
        """
        from spvmp import plots

        return plots.plot_elbo(self._fit, ax)

    def plot_diagnostics(self, data: Any = None, *, seed: Any = 0) -> Figure:
        """Draw four checks of the model from its quantile residuals.

        Parameters
        ----------
        data, seed
            As in `residuals`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each check.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> figure = fit.plot_diagnostics()
        """
        from spvmp import plots

        return plots.plot_diagnostics(self._fit, data, seed)


def plot_compare(comparison: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw each fit's leave-one-out score against the best, with its standard error.

    Parameters
    ----------
    comparison : pandas.DataFrame
        The table that `compare` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    matplotlib.figure.Figure
        The plot.

    Examples
    --------
    >>> cars = spvmp.datasets.load("cars93")
    >>> fits = {term: spvmp.fit(f"MPG.city ~ {term}", cars) for term in ("Weight", "s(Weight)")}
    >>> figure = spvmp.plot_compare(spvmp.compare(fits))
    """
    from spvmp import plots

    return plots.plot_compare(comparison, ax)


def plot_graph(graph: Any, *, ax: Axes | None = None) -> Figure:
    """Draw a factor graph, compiled or built by hand.

    Parameters
    ----------
    graph : graph
        A `Model.graph` or a `toolkit.Graph`.
    ax : matplotlib.axes.Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    matplotlib.figure.Figure
        Nodes are rounded boxes, and fragments are squares.

    Examples
    --------
    >>> model = spvmp.model("accel ~ s(times)", spvmp.datasets.load("mcycle"))
    >>> figure = spvmp.plot_graph(model.graph)
    """
    from spvmp import plots

    return plots.plot_graph(graph, ax)
