"""The functions that make, load and compare fits."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from spvmp.api import validation
from spvmp.api.fit import Fit
from spvmp.api.model import Model
from spvmp.arguments import check_choice
from spvmp.compiler.model import compile_model, compile_rows
from spvmp.compiler.priors import Priors
from spvmp.compiler.priors import resolve as resolve_priors
from spvmp.design import learn
from spvmp.design.data.frames import is_distributed
from spvmp.design.responses.outcomes import ProportionError
from spvmp.design.responses.stated import as_column
from spvmp.errors import SpvmpError
from spvmp.families import Family, linked, resolve
from spvmp.io import saving
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import check_response
from spvmp.results.comparison import ranking

Functions = Mapping[str, Callable[..., Any]]

METHODS = ("integrated", "mean_field", "classic")


def fit(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    precision: Any = None,
    se: Any = None,
    priors: Priors | str | None = None,
    method: str = "integrated",
    progress: bool | None = None,
    functions: Functions | None = None,
) -> Fit:
    """Fit a regression with smooths and group effects, and return its posterior.

    Parameters
    ----------
    formula : str or list of str
        Written as for mgcv and lme4. Further formulas, such as `"sigma ~ s(x)"`, model the family's
        parameters.
    data : frame
        A pandas, polars or pyarrow frame, or a dict of columns. A Dask frame is fitted where it lies.
    family : str, Quantile or LogDensity
        Such as "gaussian", "logistic", "poisson", "ordinal", "beta", "zero_inflated_poisson" or
        `spvmp.Quantile(p)`. The page on families helps to choose, and an unknown name lists them all.
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt", where it suits the family.
    weights : str or array, optional
        Frequency weights, or their column's name. Weight 2 equals the row written twice. A binomial
        response that is a proportion takes them as its trials.
    precision : str or array, optional
        What divides each row's variance, as the weights of R's `lm` do, or its column's name.
    se : str or array, optional
        Each row's known standard error, as in meta-analysis, or its column's name. There is then no `sigma`.
    priors : Priors or "diffuse", optional
        "diffuse" gives those of Wand (2017) in place of the defaults.
    method : {"integrated", "mean_field", "classic"}
        From the most accurate to the least: integrate the variances out, pass messages alone, or run the
        algorithm of Wand (2017).
    progress : bool, optional
        Whether to show a bar. By default a terminal or notebook shows one after 1.5 s.
    functions : dict, optional
        Your own functions that the formula calls, by name. By default they are looked up where `fit` is
        called.

    Returns
    -------
    Fit
        The fitted model.

    Examples
    --------
    >>> cars = spvmp.datasets.load("cars93")
    >>> fit = spvmp.fit("MPG.city ~ s(Weight)", cars)
    >>> round(float(fit.predict({"Weight": [3000]})["mean"].iloc[0]))
    22
    """
    validation.check_progress(progress)
    return _build(
        formula,
        data,
        family,
        link,
        weights,
        {"precision": precision, "se": se},
        priors,
        method,
        _namespace(functions),
    ).fit(progress=progress)


def model(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    precision: Any = None,
    se: Any = None,
    priors: Priors | str | None = None,
    method: str = "integrated",
    functions: Functions | None = None,
) -> Model:
    """Build a model without fitting it, to look at its priors and its factor graph.

    Parameters
    ----------
    formula, data, family, link, weights, precision, se, priors, method, functions
        As in `spvmp.fit`.

    Returns
    -------
    Model
        Print it, or call its `fit`.

    Examples
    --------
    >>> model = spvmp.model("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93"))
    >>> model.fit().n_obs
    93
    """
    return _build(
        formula,
        data,
        family,
        link,
        weights,
        {"precision": precision, "se": se},
        priors,
        method,
        _namespace(functions),
    )


def load(
    path: str | os.PathLike[str], *, functions: Functions | None = None, max_bytes: float | None = None
) -> Fit:
    """Read a file that `Fit.save` wrote. No code in it is run.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Your own functions that the formula calls, by name.
    max_bytes : float, optional
        The most memory that the file may claim. By default, 256 MiB plus 100 times the file's size.

    Returns
    -------
    Fit
        It holds its rows only if it was saved with `data=True`.

    Examples
    --------
    >>> spvmp.fit("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93")).save("cars.spvmp")
    >>> spvmp.load("cars.spvmp").formula
    'MPG.city ~ s(Weight)'
    """
    checked = validation.check_functions({} if functions is None else functions)
    return Fit(saving.load(path, checked, max_bytes))


def compare(
    fits: Mapping[Any, Fit], data: Any = None, *, weights: Any = None, group: str | None = None
) -> pd.DataFrame:
    """Rank fits of the same rows by how well each predicts a row left out, without refitting.

    Parameters
    ----------
    fits : dict
        The fits, by name.
    data, weights
        As in `Fit.loo`, for fits that do not hold their rows.
    group : str, optional
        As in `Fit.loo`: whole groups are left out, and the standard errors count groups. It is enough that
        one of the fits uses the column.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first. `elpd` is the sum of the rows' log scores, with standard error `se`.
        `difference` is its gap to the best, with `difference_se`. `unreliable` counts the rows whose score is
        in doubt. If any family is discrete, all are scored on the same discrete outcomes, which `scored_on`
        names. Responses such as `log(y)` are scored on the scale of `y`.

    Examples
    --------
    >>> cars = spvmp.datasets.load("cars93")
    >>> line, curve = (spvmp.fit(f"MPG.city ~ {term}", cars) for term in ("Weight", "s(Weight)"))
    >>> list(spvmp.compare({"line": line, "curve": curve}).index)
    ['curve', 'line']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise SpvmpError('compare takes a dict of fits by name, such as compare({"line": a, "curve": b}).')
    return ranking.table({name: each._model for name, each in fits.items()}, data, weights, group)


def _namespace(functions: Functions | None) -> Mapping[str, Any]:
    """The functions given, or else the names that the caller of `fit` or `model` can see."""
    if functions is not None:
        return validation.check_functions(functions)
    caller = sys._getframe(2)
    return ChainMap(caller.f_locals, caller.f_globals)


def _build(
    formula: Any,
    data: Any,
    family: Any,
    link: Any,
    weights: Any,
    stated: dict[str, Any],
    priors: Any,
    method: Any,
    functions: Mapping[str, Any],
) -> Model:
    stated = {role: values for role, values in stated.items() if values is not None}
    family = linked(validation.check_stated(resolve(family), stated), link)
    formulas, family = validation.check_formulas(formula, family)
    validation.check_method(check_choice("method", method, METHODS), family, formulas)
    priors = resolve_priors(priors)
    for role, values in stated.items():
        data, stated[role] = as_column(data, role, values)
    with blas.serial():
        try:
            return _compile(formulas, data, family, weights, stated, priors, method, functions)
        except ProportionError:
            if weights is None or not family.takes_trials:
                raise
        data, trials = as_column(data, "trials", weights)
        return _compile(formulas, data, family, None, {"trials": trials}, priors, method, functions)


def _compile(
    formulas: Sequence[str],
    data: Any,
    family: Family,
    weights: Any,
    stated: Mapping[str, str],
    priors: Priors,
    method: str,
    functions: Mapping[str, Any],
) -> Model:
    weights_column = weights if isinstance(weights, str) else None
    if is_distributed(data):
        from spvmp.cluster.rows import FrameRows

        rows = FrameRows(formulas, data, family, weights, functions, stated)
        validation.check_replication(family, rows.design, rows.data_summary.n_rows)
        compiled = compile_rows(rows.design, rows.data_summary, rows.observe, family, priors, method)
        return Model(compiled, rows.design, rows, family, weights_column)
    design, training = learn(
        formulas, data, weights=weights, family=family, functions=functions, stated=stated
    )
    check_response(family, design, training)
    validation.check_replication(family, design, len(training.response))
    compiled = compile_model(design, training, family, priors, method)
    return Model(compiled, design, training, family, weights_column)
