"""The fit that users hold. Every method delegates to the results or plots layer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spvmp.api.plot_methods import PlotMethods
from spvmp.api.progress import reporter
from spvmp.api.question_methods import Groups, QuestionMethods
from spvmp.api.survival_methods import SurvivalMethods
from spvmp.api.validation import check_progress
from spvmp.arrays import Array
from spvmp.design.data.frames import is_distributed
from spvmp.errors import warn
from spvmp.io import saving
from spvmp.linalg.kernels.threads import blas
from spvmp.online import update
from spvmp.posterior.fitted import FittedModel
from spvmp.results import export
from spvmp.results.comparison import loo
from spvmp.results.diagnostics import residuals
from spvmp.results.effects import curves, parameters, prediction, terms
from spvmp.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit(SurvivalMethods, QuestionMethods, PlotMethods):
    """A fitted model, as returned by `spvmp.fit` and `spvmp.load`. It never changes.

    Tables describe a quantity by its posterior `mean` and `sd`, and the `lower` and `upper` ends of
    its central interval of probability `level`. They are in the data's units.

    Examples
    --------
    >>> import spvmp
    >>> cars = spvmp.datasets.load("cars93")
    >>> fit = spvmp.fit("MPG.city ~ s(Weight)", cars)
    >>> fit.n_obs, fit.converged
    (93, True)
    """

    _model: FittedModel

    @property
    def formula(self) -> str | tuple[str, ...]:
        """The formula as it was given, or the formulas if there were several."""
        formulas = self._model.design.formulas
        return formulas[0] if len(formulas) == 1 else formulas

    @property
    def family(self) -> str:
        """The name of the response's family."""
        return self._model.family.label

    @property
    def target(self) -> str:
        """What the fitted values are of the response: its "mean", or such as its "0.9 quantile"."""
        return self._model.family.target

    @property
    def link(self) -> str:
        """The name of the link function."""
        return self._model.family.link.name

    @property
    def response(self) -> str:
        """The response as the formula writes it."""
        return self._model.design.response_name

    @property
    def success(self) -> Any:
        """The level of a two-valued response that counts as success, or None."""
        return self._model.design.success

    @property
    def elbo(self) -> Array:
        """The lower bound on the log marginal likelihood after each sweep. Higher is better."""
        return self._model.elbo.copy()

    @property
    def converged(self) -> bool:
        """Whether message passing reached its fixed point."""
        return self._model.converged

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._model.n_obs

    @property
    def data(self) -> pd.DataFrame | None:
        """A copy of the rows and columns used. None if saved without them, updated or fitted on Dask."""
        training = self._model.training
        return None if training is None else training.frame.copy()

    def summary(self, *, level: float = 0.95) -> Summary:
        """Describe the model, its parameters, its smooths and any warnings.

        Parameters
        ----------
        level : float
            The probability of the central interval.

        Returns
        -------
        Summary
            It prints as text, and displays as HTML in a notebook.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> print(fit.summary())
        Formula: MPG.city ~ Weight
        ...
        """
        return summarise(self._model, level)

    def parameters(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Summarise each fixed effect, standard deviation, correlation and family parameter.

        Parameters
        ----------
        level : float
            The probability of the central interval.
        exponentiate : bool
            Whether to summarise the exponentials of the fixed effects: odds, rate or hazard ratios. The other
            parameters stay as they are.

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper`, indexed by names such as `f[T.b]`, `sd(Intercept | g)` and
            `cor(Intercept, x | g)`. Those of a formula for `sigma` start with `sigma: `.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> list(fit.parameters().index)
        ['Intercept', 'Weight', 'sigma']
        """
        return parameters.table(self._model, level, exponentiate)

    def draws(self, n: int, seed: Any = None) -> pd.DataFrame:
        """Draw the parameters from their joint posterior.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each row of `parameters()`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.draws(100, seed=1).shape
        (100, 3)
        """
        return parameters.draws(self._model, n, seed)

    def group_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each group's departures from the fixed effects.

        Parameters
        ----------
        group : str, optional
            The grouping factor, which may be left out if there is only one.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: `group` (its label, a tuple for `a:b`), `effect` and the four
            summaries.

        Examples
        --------
        >>> fit = spvmp.fit("Reaction ~ Days + (1 | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> len(fit.group_effects("Subject"))
        18
        """
        return parameters.group_effects(self._model, group, level)

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        groups: Groups = True,
        interval: str = "credible",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the response at each row.

        Parameters
        ----------
        data : frame, optional
            The rows. By default they are those that were fitted. A Dask frame gives a Dask frame.
        scale : str
            "response", "link" for the linear predictor, or the name of a parameter that has a formula, such
            as "sigma".
        groups : bool, list of str or "average"
            True uses each row's own group effects: an unseen group has a zero effect with the between-group
            variance added. False sets them to zero, a list keeps those of some grouping factors, and
            "average" integrates over the population of groups. Only the factors that are kept need columns.
        interval : {"credible", "prediction"}
            Whether to describe the expected response or a new observation.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper`, under the index of `data`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.predict({"Weight": [3000]}).round()
           mean   sd  lower  upper
        0  23.0  0.0   22.0   24.0
        """
        if is_distributed(data):
            from spvmp.cluster.prediction import predict

            return predict(self._model, data, scale, groups, interval, level)
        return prediction.predict(self._model, data, scale, groups, interval, level)

    def predict_draws(
        self, data: Any, n: int, *, scale: str = "response", groups: Groups = True, seed: Any = None
    ) -> Array:
        """Draw what `predict` summarises, jointly across the rows.

        Parameters
        ----------
        data : frame or None
            The rows, or None for those that were fitted.
        n : int
            The number of draws. One call draws at most 500 million values.
        scale : str
            As in `predict`.
        groups : bool, list of str or "average"
            As in `predict`. The rows of one unseen group share its effects.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        numpy.ndarray
            Of shape `(n, rows)`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.predict_draws({"Weight": [2000, 3000]}, 100, seed=1).shape
        (100, 2)
        """
        return prediction.draws(self._model, data, n, scale, groups, seed)

    def curve(
        self,
        variable: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        points: int | None = None,
        scale: str = "response",
        derivative: int = 0,
        simultaneous: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate the fitted response along one variable, or over a pair.

        Other variables are held at typical values. Group effects are zero unless `by` or `at` names the
        grouping factor.

        Parameters
        ----------
        variable : str or pair of str
            What the curve runs along.
        by : str or list of str, optional
            Variables or grouping factors whose levels get a curve each. A number gets its two ends and their
            middle. The default is the factors that split the variable's smooths, and `[]` is none.
        at : dict, optional
            A value for any variable. A list is the grid for `variable`, and a curve each for any other.
        points : int, optional
            The length of an even grid. The default is 100, or 40 a side for a pair, and rises where it must
            to follow cycles or crowded knots. A table has at most 250,000 rows.
        scale : str
            As in `predict`.
        derivative : {0, 1, 2}
            The order of the derivative along the first variable. Dates and durations count in days.
        simultaneous : bool
            Whether the band holds for the whole of each curve at once.
        level : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A column for each variable in play, held ones too, then the four summaries. Its `attrs` name the
            `variables`, the `factors` among them, those that it is split `by` and those `held`, with a `note`
            in words. A variable called `mean`, `sd`, `lower` or `upper` gains an underscore, and
            `attrs["renamed"]` maps the names.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93"))
        >>> list(fit.curve("Weight", derivative=1).columns)
        ['Weight', 'mean', 'sd', 'lower', 'upper']
        """
        options = curves.Options(points, scale, derivative, simultaneous, level)
        return curves.curve(self._model, variable, by, at, options)

    def contrast(
        self,
        variable: str | Sequence[str],
        between: Mapping[str, Sequence[Any]],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        points: int | None = None,
        scale: str = "response",
        derivative: int = 0,
        simultaneous: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate one curve minus another, from their joint posterior.

        Parameters
        ----------
        variable : str or pair of str
            What the curves run along.
        between : dict
            `{"sex": ("male", "female")}` is the curve for males minus that for females.
        by, at, points, scale, derivative, simultaneous, level
            As in `curve`.

        Returns
        -------
        pandas.DataFrame
            A table like that of `curve`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight * Origin", spvmp.datasets.load("cars93"))
        >>> len(fit.contrast("Weight", between={"Origin": ("USA", "non-USA")}, points=5))
        5
        """
        options = curves.Options(points, scale, derivative, simultaneous, level)
        return curves.contrast(self._model, variable, between, by, at, options)

    def terms(self) -> pd.DataFrame:
        """List what the model is made of.

        Returns
        -------
        pandas.DataFrame
            A row for each term, by name. `kind` is "smooth" (a name for `term`), "fixed" (a variable for
            `curve`) or "group" (a factor for `group_effects`). `variables` is a tuple: for a grouping factor,
            the variables of its slopes and curves. `by`, `level` and `edf` (effective degrees of freedom)
            describe smooths. `predictor` is "mean" or a parameter with a formula, such as "sigma".
            `tail_probability` is how far out "no effect" lies in the posterior of a smooth, or of all the
            fixed effects that involve a variable, interactions included. It reads like a p-value.

        Examples
        --------
        >>> fit = spvmp.fit("Reaction ~ Days + (1 | Subject)", spvmp.datasets.load("sleepstudy"))
        >>> fit.terms()["kind"].to_dict()
        {'Days': 'fixed', 'Subject': 'group'}
        """
        return terms.table(self._model)

    def term(
        self,
        name: str,
        *,
        at: Mapping[str, Any] | None = None,
        points: int | None = None,
        derivative: int = 0,
        simultaneous: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate one smooth's own centred contribution to its linear predictor.

        Parameters
        ----------
        name : str
            The smooth, as `terms()` names it.
        at, points, derivative, simultaneous, level
            As in `curve`.

        Returns
        -------
        pandas.DataFrame
            A table like that of `curve`. If it shows one cycle of many, `attrs["periods"]` has its length.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93"))
        >>> len(fit.term("s(Weight)", points=20))
        20
        """
        options = curves.Options(points, "link", derivative, simultaneous, level)
        return terms.term(self._model, name, at, options)

    def partial_residuals(self, name: str, data: Any = None) -> pd.DataFrame:
        """Add each row's working residual to a smooth, so that the sums scatter about `term(name)`.

        Parameters
        ----------
        name : str
            The smooth, as `terms()` names it.
        data : frame, optional
            The rows. By default they are those that were fitted.

        Returns
        -------
        pandas.DataFrame
            The smooth's variables and `partial_residual`, for the rows that it applies to.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93"))
        >>> list(fit.partial_residuals("s(Weight)").columns)
        ['Weight', 'partial_residual']
        """
        return terms.partial_residuals(self._model, name, data)

    def residuals(self, data: Any = None, *, seed: Any = 0) -> pd.DataFrame:
        """Compute randomised quantile residuals, which are near standard normal under the right model.

        Parameters
        ----------
        data : frame, optional
            The rows. By default they are those that were fitted.
        seed : int or numpy.random.Generator
            Fixes the randomisation that a discrete response needs.

        Returns
        -------
        pandas.DataFrame
            For each complete row: `observed` (a proportion, for binomial counts), the posterior mean `link`,
            its inverse `fitted`, and `residual`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> round(float(fit.residuals()["residual"].std()))
        1
        """
        return residuals.table(self._model, data, seed)

    def loo(self, data: Any = None, *, weights: Any = None, group: str | None = None) -> pd.DataFrame:
        """Score each row by its log predictive density had it been left out, without refitting.

        Parameters
        ----------
        data : frame, optional
            The fitted rows, if the fit does not hold them.
        weights : array, optional
            Their weights, if those were given as an array.
        group : str, optional
            A grouping factor or any column, whose groups are each left out whole. Effects that belong to a
            group alone go with it, so this scores the prediction of a new group.

        Returns
        -------
        pandas.DataFrame
            For each row: `elpd` (for one copy of it), `weight`, `leverage` and `reliable`. With `group`,
            for each group: the joint `elpd` of its `rows`, and `reliable`.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> len(fit.loo())
        93
        """
        return loo.table(self._model, data, weights, group)

    def update(
        self,
        rows: Any,
        *,
        weights: Any = None,
        precision: Any = None,
        se: Any = None,
        progress: bool | None = None,
    ) -> Fit:
        """Add rows to the fit, without revisiting the earlier ones.

        Knots, scales and priors stay as first learned. It is exact for a Gaussian response with one `sigma`,
        and approximate otherwise.

        Parameters
        ----------
        rows : frame
            The new rows. New groups are welcome, and new levels of a fixed factor are refused.
        weights : str or array, optional
            Their frequency weights. The default is the first fit's column of weights.
        precision, se : str or array, optional
            Theirs, if the first fit had any. The default is the same column.
        progress : bool, optional
            Whether to show a bar. By default a terminal or notebook shows one after 1.5 s.

        Returns
        -------
        Fit
            A new fit, which holds no rows.

        Examples
        --------
        >>> sleep = spvmp.datasets.load("sleepstudy")
        >>> first = spvmp.fit("Reaction ~ Days + (1 | Subject)", sleep[:60])
        >>> first.n_obs, first.update(sleep[60:]).n_obs
        (60, 180)
        """
        with reporter(check_progress(progress)) as report, blas.serial():
            updated = update.update(self._model, rows, weights, report, {"precision": precision, "se": se})
        for warning in updated.warnings:
            warn(warning)
        return Fit(updated)

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the fit to one file that `spvmp.load` reads.

        Parameters
        ----------
        path : str or path
            The file. A failed save leaves an older one whole.
        data : bool
            Whether to store the fitted rows too.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.save("cars.spvmp")
        """
        saving.save(self._model, path, data)

    def to_arviz(self, n: int = 4000, *, seed: Any = None, log_likelihood: bool = False) -> Any:
        """Export draws of the parameters to ArviZ. This needs `spvmp[arviz]`.

        A fit that holds its rows adds `observed_data`, and new responses as `posterior_predictive`. Those are
        paired with the log-likelihood draw by draw, but not with the parameters. A row of weight 2 is two
        observations.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        log_likelihood : bool
            Whether to add each row's log-likelihood. Beyond 4 million values, new responses are drawn only if
            this is true.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.

        Examples
        --------
        >>> fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
        >>> fit.to_arviz(100, seed=1).posterior["sigma"].size
        100
        """
        return export.to_arviz(self._model, n, seed, log_likelihood)

    def __repr__(self) -> str:
        return f"<spvmp.Fit {', '.join(self._model.design.formulas)}: {self.family}, {self.n_obs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
