"""The fit that users hold. Every method delegates to the results or plots layer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spvmp.api.plot_methods import PlotMethods
from spvmp.arrays import Array
from spvmp.design.data.frames import is_distributed
from spvmp.io import saving
from spvmp.online import update
from spvmp.posterior.fitted import FittedModel
from spvmp.results import export
from spvmp.results.comparison import loo
from spvmp.results.diagnostics import residuals
from spvmp.results.effects import curves, parameters, prediction, terms
from spvmp.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit(PlotMethods):
    """A fitted model, as returned by `spvmp.fit` and `spvmp.load`. It never changes.

    Tables describe a quantity by its posterior `mean` and `sd`, and the `lower` and `upper` ends of
    its central interval of probability `level`. They are in the data's units.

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
        return self._model.posterior.elbo.copy()

    @property
    def converged(self) -> bool:
        """Whether message passing reached its fixed point."""
        return bool(self._model.posterior.converged)

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._model.n_obs

    @property
    def data(self) -> pd.DataFrame | None:
        """A copy of the rows and columns used, or None after `load`, `update` or a fit on Dask."""
        training = self._model.training
        return None if training is None else training.frame.copy()

    def summary(self, *, level: float = 0.95) -> Summary:
        """The model, its parameters, its smooths and any warnings, for a terminal or a notebook."""
        return summarise(self._model, level)

    def parameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per fixed effect, standard deviation, correlation and family parameter, by name."""
        return parameters.table(self._model, level)

    def draws(self, n: int, seed: Any = None) -> pd.DataFrame:
        """`n` joint posterior draws, with one column per row of `parameters()`."""
        return parameters.draws(self._model, n, seed)

    def group_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's departures from the fixed effects, one row per group and effect.

        The columns are `group` (its label, a tuple for `a:b`), `effect` and the four summaries.
        `group` names the grouping factor, and may be left out if there is only one.
        """
        return parameters.group_effects(self._model, group, level)

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        groups: bool = True,
        interval: str = "credible",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Summaries for each row of `data` (by default the rows used), under the same index.

        `scale="link"` gives the linear predictor, and `scale="sigma"` the spread of a model with a
        formula for it. `groups=False` sets the group effects to zero and needs no group column.
        An unseen group has a zero effect with the between-group variance added.
        `interval="prediction"` describes a new observation instead of its expectation.
        A Dask frame gives a Dask frame.
        """
        if is_distributed(data):
            from spvmp.cluster.prediction import predict

            return predict(self._model, data, scale, groups, interval, level)
        return prediction.predict(self._model, data, scale, groups, interval, level)

    def predict_draws(
        self, data: Any, n: int, *, scale: str = "response", groups: bool = True, seed: Any = None
    ) -> Array:
        """An array `(n, rows)` of draws of what `predict` summarises, joint across the rows."""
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
        """The fitted response along `variable`, or over a pair of variables, on a grid of `points`.

        There is one curve for each level of `by`, which defaults to the factors that the variable's
        smooths are split by. A grouping factor as `by` gives each group's own curve; otherwise group
        effects are zero. `at` sets any variable to a value, or to a list of them: the grid for
        `variable`, and a curve each for the others. The rest are held at typical values.

        The table has a column for each variable in play, held ones too, then the four summaries.
        Its `attrs` name the `variables`, the `factors` among them, those it is split `by` and those
        `held`, with a `note` in words.
        `derivative=1` gives the slope. A `simultaneous` band holds for all of a curve at once.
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
        """One curve minus another, from their joint posterior. The options and table are `curve`'s.

        `between={"sex": ("male", "female")}` is the curve for males minus that for females.
        """
        options = curves.Options(points, scale, derivative, simultaneous, level)
        return curves.contrast(self._model, variable, between, by, at, options)

    def terms(self) -> pd.DataFrame:
        """What the model is made of, one row each, by name.

        `kind` is "smooth" (a name for `term`), "fixed" (a variable of the fixed effects, for `curve`)
        or "group" (a grouping factor, for `group_effects`). `variables` is a tuple: for a grouping
        factor, the variables of its slopes and curves. `by`, `level` and `edf` (effective degrees
        of freedom) describe smooths. `predictor` is "mean" or "sigma".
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
        """One smooth's own centred contribution to the linear predictor, in a table like `curve`'s."""
        options = curves.Options(points, "link", derivative, simultaneous, level)
        return terms.term(self._model, name, at, options)

    def partial_residuals(self, name: str, data: Any = None) -> pd.DataFrame:
        """For the rows that a smooth applies to: its variables, and `partial_residual`.

        That is the smooth's value plus the row's working residual, so it scatters about `term(name)`.
        """
        return terms.partial_residuals(self._model, name, data)

    def residuals(self, data: Any = None, *, seed: Any = 0) -> pd.DataFrame:
        """For each row: `observed`, `fitted`, `link` and the randomised quantile `residual`.

        Under the right model the residuals are close to standard normal, whatever the family.
        For binomial counts `observed` is the proportion of successes.
        """
        return residuals.table(self._model, data, seed)

    def loo(self, data: Any = None, *, weights: Any = None) -> pd.DataFrame:
        """Each row's log predictive density had it been left out, without refitting.

        The columns are `elpd` (for one copy of the row), `weight`, `leverage` and `reliable`.
        A fit saved without its rows needs them back as `data`, with any `weights` given as an array.
        """
        return loo.table(self._model, data, weights)

    def update(self, rows: Any, *, weights: Any = None, progress: bool | None = None) -> Fit:
        """A new fit that includes these rows too, without revisiting the earlier ones.

        Knots, scales and priors stay as first learned. New groups are welcome, and new levels of a
        fixed factor are refused. It is exact for a Gaussian response, and approximate otherwise.
        `weights` defaults to the first fit's column of weights. The new fit holds no rows.

        >>> sleep = spvmp.datasets.load("sleepstudy")
        >>> first = spvmp.fit("Reaction ~ Days + (1 | Subject)", sleep[:60])
        >>> first.n_obs, first.update(sleep[60:]).n_obs
        (60, 180)
        """
        return Fit(update.update(self._model, rows, weights, progress))

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the fit to one file that `spvmp.load` reads. It holds the rows only if `data=True`."""
        saving.save(self._model, path, data)

    def to_arviz(self, n: int = 4000, *, seed: Any = None, log_likelihood: bool = False) -> Any:
        """`n` draws of the parameters as ArviZ data, with each row's log-likelihood if asked.

        A fit that holds its rows adds `observed_data`, and new responses as `posterior_predictive`.
        Beyond 4 million values, those are drawn only with `log_likelihood=True`. They are paired with the
        log-likelihood draw by draw, but not with the parameters. A row of weight 2 is two observations.
        """
        return export.to_arviz(self._model, n, seed, log_likelihood)

    def __repr__(self) -> str:
        return f"<spvmp.Fit {', '.join(self._model.design.formulas)}: {self.family}, {self.n_obs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
