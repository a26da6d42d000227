"""The calls that only a model of times to events can answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel
from spvmp.results.survival import curves, kaplan_meier, proportionality

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SurvivalMethods:
    """The methods of `Fit` for a response written `Surv(...)`."""

    _model: FittedModel

    def survival(
        self,
        data: Any = None,
        times: Any = None,
        *,
        scale: str = "survival",
        groups: bool | str | Sequence[str] = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give each row's chance of lasting beyond each time, or its hazard then.

        Parameters
        ----------
        data : frame, optional
            The rows, whose covariates are taken to stay as they are. By default, the fitted ones.
        times : list of numbers or durations, optional
            By default, 50 even steps to the last time in the data. Durations are counted in days.
        scale : {"survival", "hazard", "cumulative_hazard", "restricted_mean"}
            The restricted mean is the expected time without an event, up to each time.
        groups : bool, list of str or "average"
            As in `predict`. The band of a new group allows for the differences between groups.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A row for each input row and `time`, row by row and under the input's index.

        Examples
        --------
        >>> fit = spvmp.fit("Surv(time, status) ~ age + sex", spvmp.datasets.load("lung"), "cox")
        >>> fit.survival({"age": [60], "sex": [2]}, times=[180, 365])["mean"].round(1).tolist()
        [0.8, 0.6]
        """
        return curves.table(self._model, data, times, scale, groups, level)

    def kaplan_meier(
        self, by: str | Sequence[str] | None = None, data: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Set the Kaplan-Meier estimate of survival beside what the model expects of the same rows.

        Under left or interval censoring the estimate is Turnbull's.

        Parameters
        ----------
        by : str or list of str, optional
            Variables of the model, with at most 12 combinations of values. Each gets its own curves.
        data : frame, optional
            Rows with their response. By default, the fitted ones.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            The `by` columns, `time`, the `estimate` from then on, and the model's four summaries.

        Examples
        --------
        >>> fit = spvmp.fit("Surv(time, status) ~ age + sex", spvmp.datasets.load("lung"), "cox")
        >>> list(fit.kaplan_meier("sex").columns)
        ['sex', 'time', 'estimate', 'mean', 'sd', 'lower', 'upper']
        """
        return kaplan_meier.table(self._model, by, data, level)

    def plot_survival(
        self,
        by: str | Sequence[str] | None = None,
        data: Any = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the model's survival curves and bands over the Kaplan-Meier estimate.

        Parameters
        ----------
        by, data, level
            As in `kaplan_meier`, whose table is drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            One panel.

        Examples
        --------
        >>> fit = spvmp.fit("Surv(time, status) ~ age + sex", spvmp.datasets.load("lung"), "cox")
        >>> figure = fit.plot_survival("sex")
        """
        from spvmp.plots.survival import plot_survival

        return plot_survival(self.kaplan_meier(by, data, level=level), level, ax)

    def proportional_hazards(self, data: Any = None) -> pd.DataFrame:
        """Check, term by term, whether the hazard ratios change with time, as R's `cox.zph` does.

        Parameters
        ----------
        data : frame, optional
            Rows with their response. By default, the fitted ones.

        Returns
        -------
        pandas.DataFrame
            For each term and for "all terms", a chi-squared `statistic`, its `df` and its `tail_probability`.
            A small probability means that the term's effect is not constant.

        Examples
        --------
        >>> fit = spvmp.fit("Surv(time, status) ~ age + ph.karno", spvmp.datasets.load("lung"), "cox")
        >>> fit.proportional_hazards()["tail_probability"].idxmin()
        'ph.karno'
        """
        model = self._model
        curves.check_model(model)
        with blas.serial():
            return proportionality.table(model, model.observed(data, model.weights_column))
