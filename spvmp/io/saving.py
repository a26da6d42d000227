"""Saving a fit to one file, and loading it without running anything that the file holds."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import brief, check_flag
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.io import archive, consistency, frames, schema
from spvmp.io.limits import Budget, DamagedFile
from spvmp.posterior.fitted import FittedModel
from spvmp.results.comparison.loo import fingerprint
from spvmp.results.effects import parameters, prediction, terms
from spvmp.results.summary import summarise


def save(model: FittedModel, path: Any, with_rows: bool) -> None:
    target, rows = _path(path), None
    if check_flag("data", with_rows):
        if model.training is None:
            raise SpvmpError("This fit does not hold its rows, so it can be saved only with data=False.")
        rows = {"frame": frames.pack(model.training.frame), "weights": model.training.weights}
    if model.training is not None:
        model = replace(model, fingerprint=fingerprint(model, model.training))
    archive.write(target, schema.DOCUMENT.write({"fit": model, "rows": rows}))


def load(path: Any, functions: Mapping[str, Any], max_bytes: Any = None) -> FittedModel:
    source = _path(path)
    if not (max_bytes is None or (isinstance(max_bytes, int | float | np.number) and max_bytes > 0)):
        raise SpvmpError(f"max_bytes must be a positive number or None, but is {brief(max_bytes)}.")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", SpvmpWarning)
            return _rebuild(*archive.read(source, None if max_bytes is None else float(max_bytes)), functions)
    except SpvmpError:
        raise
    except Exception as error:
        # A file's contents can break any of the libraries below in any way, and each means the same.
        reason = str(error) if isinstance(error, DamagedFile) else "it is cut short or altered"
        raise SpvmpError(
            f"{str(source)!r} is damaged: {reason}. Copy it again, or save the fit again."
        ) from error


def _rebuild(contents: dict[str, Any], budget: Budget, functions: Mapping[str, Any]) -> FittedModel:
    model: FittedModel
    model, rows = schema.DOCUMENT.read(contents, "document", {"budget": budget}).values()
    consistency.check(model, budget)
    model = replace(model, design=model.design.bind(functions), family=model.family.bound(functions))
    _rehearse(model)
    if rows is None:
        return model
    training = model.observed(frames.unpack(rows["frame"]), rows["weights"])
    return replace(model, training=replace(training, n_dropped=model.n_dropped))


def _rehearse(model: FittedModel) -> None:
    """Use every part once, so that parts which do not fit together fail now and not at some later call."""
    repr(summarise(model, 0.95))
    terms.table(model)
    parameters.draws(model, 1, 0)
    typical = {name: [variable.typical] for name, variable in model.design.variables.items()}
    # A sound formula may have no value at the typical row, as with 1 / x where x is centred.
    with suppress(SpvmpError):
        prediction.predict(model, pd.DataFrame(typical, [0]), "response", True, "credible", 0.95)


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SpvmpError(f"path must name a file, but is {brief(path)}.")
    return Path(os.path.expanduser(path))
