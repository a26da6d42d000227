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
from spvmp.compiler import compile_model, compile_rows
from spvmp.compiler.priors import Priors
from spvmp.compiler.priors import resolve as resolve_priors
from spvmp.design import learn
from spvmp.design.data.frames import is_distributed
from spvmp.errors import SpvmpError
from spvmp.families import Family, resolve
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
    weights: Any = None,
    priors: Priors | str | None = None,
    method: str = "integrated",
    progress: bool | None = None,
    functions: Functions | None = None,
) -> Fit:
    """Fit a regression with smooths and group effects, and return its posterior.

    `formula` is written as for mgcv and lme4; a second one, `"sigma ~ ..."`, models the spread.
    `data` is a pandas, polars or pyarrow frame, or a dict of columns. A Dask frame is fitted where it is.
    `weights` is a column's name or an array: weight 2 equals the row written twice.
    `priors` is None for the defaults, "diffuse" for Wand's (2017), or a `Priors`.
    `method` is "integrated", "mean_field" or "classic", from the most accurate to the least.
    `progress=None` shows a bar in a terminal or notebook once the fit proves slow.
    `functions` are your own that the formula calls. By default they are found where `fit` is called.

    >>> cars = spvmp.datasets.load("cars93")
    >>> fit = spvmp.fit("MPG.city ~ s(Weight)", cars)
    >>> round(float(fit.predict({"Weight": [3000]})["mean"].iloc[0]))
    22
    """
    validation.check_progress(progress)
    return _build(formula, data, family, weights, priors, method, _namespace(functions)).fit(
        progress=progress
    )


def model(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    *,
    weights: Any = None,
    priors: Priors | str | None = None,
    method: str = "integrated",
    functions: Functions | None = None,
) -> Model:
    """The model that `fit` would fit to the same arguments. Print it to see its priors and fragments.

    >>> model = spvmp.model("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93"))
    >>> model.fit().n_obs
    93
    """
    return _build(formula, data, family, weights, priors, method, _namespace(functions))


def load(path: str | os.PathLike[str], *, functions: Functions | None = None) -> Fit:
    """Read a file that `Fit.save` wrote. No code in it is run.

    If the formula calls functions of your own, pass them again by name in `functions`.

    >>> spvmp.fit("MPG.city ~ s(Weight)", spvmp.datasets.load("cars93")).save("cars.spvmp")
    >>> spvmp.load("cars.spvmp").formula
    'MPG.city ~ s(Weight)'
    """
    return Fit(saving.load(path, validation.check_functions({} if functions is None else functions)))


def compare(fits: Mapping[Any, Fit], data: Any = None, *, weights: Any = None) -> pd.DataFrame:
    """Rank named fits of the same rows by how well each predicts a row left out, without refitting.

    `elpd` is the sum of the rows' log scores, with standard error `se`. `difference` is its gap to the
    best fit's, with `difference_se`. `unreliable` counts the rows whose score is in doubt.
    If any family is discrete, all are scored on the same discrete outcomes; `scored_on` says which.
    Fits that were saved without their rows need `data` and `weights`, as `Fit.loo` does.

    >>> cars = spvmp.datasets.load("cars93")
    >>> line, curve = (spvmp.fit(f"MPG.city ~ {term}", cars) for term in ("Weight", "s(Weight)"))
    >>> list(spvmp.compare({"line": line, "curve": curve}).index)
    ['curve', 'line']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise SpvmpError('compare takes a dict of fits by name, such as compare({"line": a, "curve": b}).')
    return ranking.table({name: each._model for name, each in fits.items()}, data, weights)


def _namespace(functions: Functions | None) -> Mapping[str, Any]:
    """The functions given, or else the names that the caller of `fit` or `model` can see."""
    if functions is not None:
        return validation.check_functions(functions)
    caller = sys._getframe(2)
    return ChainMap(caller.f_locals, caller.f_globals)


def _build(
    formula: Any, data: Any, family: Any, weights: Any, priors: Any, method: Any, functions: Mapping[str, Any]
) -> Model:
    family = resolve(family)
    formulas = validation.check_formulas(formula, family)
    check_choice("method", method, METHODS)
    priors = resolve_priors(priors)
    weights_column = weights if isinstance(weights, str) else None
    with blas.serial():
        if is_distributed(data):
            from spvmp.cluster.rows import FrameRows

            rows = FrameRows(formulas, data, family, weights, functions)
            validation.check_replication(family, rows.design, rows.data_summary.n_rows)
            compiled = compile_rows(rows.design, rows.data_summary, rows.observe, family, priors, method)
            return Model(compiled, rows.design, rows, family, weights_column)
        design, training = learn(formulas, data, weights=weights, binary=family.binary, functions=functions)
        check_response(family, design, training)
        validation.check_replication(family, design, len(training.response))
        compiled = compile_model(design, training, family, priors, method)
    return Model(compiled, design, training, family, weights_column)
