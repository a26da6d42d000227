"""The fit's drawing methods. They import matplotlib only when called."""

from typing import Any


class PlotMethods:
    """Each method passes the fit and its arguments to the function of that name in `spvmp.plots`."""

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """A figure of every term with its band."""
        return self._draw("plot", arguments, options)

    def plot_curve(self, *arguments: Any, **options: Any) -> Any:
        """Draw `curve(...)`, with the same arguments and `ax=`."""
        return self._draw("plot_curve", arguments, options)

    def plot_contrast(self, *arguments: Any, **options: Any) -> Any:
        """Draw `contrast(...)`, with the same arguments and `ax=`."""
        return self._draw("plot_contrast", arguments, options)

    def plot_groups(self, *arguments: Any, **options: Any) -> Any:
        """Draw a grouping factor's effects."""
        return self._draw("plot_groups", arguments, options)

    def plot_diagnostics(self, *arguments: Any, **options: Any) -> Any:
        """Draw checks of the model from `residuals()`."""
        return self._draw("plot_diagnostics", arguments, options)

    def _draw(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        from spvmp import plots

        return getattr(plots, name)(self, *arguments, **options)
