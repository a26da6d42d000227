"""The calls that put a question to a fit: its averages, what it explains, and whether it suits the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spvmp.arrays import Array
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel
from spvmp.results.averages import tables
from spvmp.results.averages.population import Averaging
from spvmp.results.diagnostics import concurvity, predictive_checks, variance_explained

Groups = bool | str | Sequence[str]


class QuestionMethods:
    """The methods of `Fit` that average and check it."""

    _model: FittedModel

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: Any = "data",
        groups: Groups = True,
        scale: str = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average the predictions, with every row set to each level of `by` in turn.

        Parameters
        ----------
        by : str or list of str, optional
            Variables or grouping factors. A number takes each of its values if it has at most 10, and else
            its two ends and their middle.
        at : dict, optional
            A value to which a variable is set in every row, or a list of values to take in turn.
        over : {"data", "grid"} or frame
            "data" averages over the fitted rows, and a frame over its own. "grid" counts each combination of
            the factors' levels once, holds numbers at their means, and averages on the link scale.
        groups : bool, list of str or "average"
            As in `predict`. A row keeps its own group unless `by` or `at` names the whole grouping factor.
            The rows of a grid have none.
        scale : str
            As in `predict`.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A column for each variable that takes several values, `category` if the response has categories,
            and the four summaries. `attrs["note"]` says what was averaged over and held.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ s(Weight) + Origin", spvmp.datasets.load("cars93"))
        >>> list(fit.marginal_means("Origin")["Origin"])
        ['USA', 'non-USA']
        """
        with blas.serial():
            return tables.marginal_means(self._model, Averaging(by, at, over, groups, scale), level)

    def comparisons(
        self,
        variable: str,
        *,
        by: str | Sequence[str] | None = None,
        pairs: str | Sequence[tuple[Any, Any]] = "all",
        measure: str = "difference",
        simultaneous: bool = False,
        at: Mapping[str, Any] | None = None,
        over: Any = "data",
        groups: Groups = True,
        scale: str = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the marginal means of a variable's levels.

        Parameters
        ----------
        variable : str
            A factor, a number that has at most 10 values, or any variable whose values are listed in `at`.
        by : str or list of str, optional
            Variables at each of whose levels the comparisons are made.
        pairs : {"all", "reference", "consecutive"} or list of pairs
            Each level is compared with all the earlier ones, the first, or the one before. A listed pair is
            `(level, versus)`.
        measure : {"difference", "ratio", "odds_ratio"}
            How two means are compared. They are averaged first.
        simultaneous : bool
            Whether the intervals hold for the whole table at once.
        at, over, groups, scale, level
            As in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            `level`, `versus`, the columns of `by`, the four summaries, and the `probability` that the measure
            is above no effect, which is 0 for a difference and 1 for a ratio.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ s(Weight) + DriveTrain", spvmp.datasets.load("cars93"))
        >>> fit.comparisons("DriveTrain", pairs="reference")[["level", "versus"]]
           level versus
        0  Front    4WD
        1   Rear    4WD
        """
        asked = Averaging(by, at, over, groups, scale)
        with blas.serial():
            return tables.comparisons(self._model, variable, asked, pairs, measure, simultaneous, level)

    def slopes(
        self,
        variable: str,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        over: Any = "data",
        groups: Groups = True,
        scale: str = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average the derivative of the prediction along a variable.

        Parameters
        ----------
        variable : str
            A number, or a date or duration, which counts in days. It moves wherever the formulas use it,
            offsets included.
        by, at, over, groups, scale, level
            As in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            A table like that of `marginal_means`.

        Examples
        --------
        >>> fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> round(float(fit.slopes("Days", groups="average")["mean"].iloc[0]))
        10
        """
        with blas.serial():
            return tables.slopes(self._model, variable, Averaging(by, at, over, groups, scale), level)

    def variance_explained(self, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise R² and the intraclass correlation, as Nakagawa, Johnson and Schielzeth (2017) do.

        Parameters
        ----------
        data : frame, optional
            The fitted rows, if the fit does not hold them and its variances differ from row to row.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            The four summaries of `marginal R2` (the share of the fixed effects and smooths), `conditional R2`
            (with the group effects) and `ICC` (the groups' share of what the former leave).

        Examples
        --------
        >>> fit = spvmp.fit("Reaction ~ Days + (Days | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> round(float(fit.variance_explained().loc["conditional R2", "mean"]), 1)
        0.8
        """
        with blas.serial():
            return variance_explained.table(self._model, data, level)

    def simulate(self, n: int, data: Any = None, *, groups: Groups = True, seed: Any = None) -> Array:
        """Draw new responses from the posterior predictive distribution.

        Parameters
        ----------
        n : int
            The number of data sets.
        data : frame, optional
            The rows. By default they are those that were fitted.
        groups : bool, list of str or "average"
            As in `predict`. Under "average", each row comes from a new group of its own.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        numpy.ndarray
            Of shape `(n, rows)`. Binomial counts are numbers of successes, and categories are their codes.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.simulate(10, seed=1).shape
        (10, 93)
        """
        with blas.serial():
            return predictive_checks.simulate(self._model, n, data, groups, seed)

    def checks(self, data: Any = None, *, seed: Any = 0) -> pd.DataFrame:
        """Compare the spread, the extremes and the zeros of the responses with what the model expects.

        Parameters
        ----------
        data : frame, optional
            The rows, fitted or new. By default they are those that were fitted.
        seed : int or numpy.random.Generator
            Fixes the draws.

        Returns
        -------
        pandas.DataFrame
            `observed`, `expected` and the two-sided `tail_probability` of `dispersion` (the mean square of
            the quantile residuals), `extremes` (how many lie outside their central 99%) and, for counts,
            `zeros`.

        Examples
        --------
        >>> fit = spvmp.fit("y ~ lbase + (1 | subject)", spvmp.datasets.load("epil"), "poisson")
        >>> list(fit.checks().index)
        ['dispersion', 'extremes', 'zeros']
        """
        with blas.serial():
            return predictive_checks.table(self._model, data, seed)

    def concurvity(self) -> pd.DataFrame:
        """Measure how nearly the other fixed effects and smooths can reproduce each smooth.

        Returns
        -------
        pandas.DataFrame
            For each smooth, `worst` as in mgcv: from 0 for no overlap, to 1 if some curve that it can take is
            also one that the others can.

        Examples
        --------
        >>> fit = spvmp.fit("Ozone ~ s(Wind) + s(Temp)", spvmp.datasets.load("airquality"))
        >>> list(fit.concurvity().index)
        ['s(Wind)', 's(Temp)']
        """
        with blas.serial():
            return concurvity.table(self._model)
