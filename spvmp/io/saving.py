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

from spvmp import design
from spvmp.arguments import brief, check_flag
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.io import archive, codec, frames
from spvmp.posterior.fitted import FittedModel
from spvmp.results.comparison.loo import fingerprint
from spvmp.results.effects import parameters, prediction, terms
from spvmp.results.summary import summarise

_RECORDS = (FittedModel, *design.STATE)


def save(model: FittedModel, path: Any, with_rows: bool) -> None:
    target, rows = _path(path), None
    if check_flag("data", with_rows):
        if model.training is None:
            raise SpvmpError("This fit does not hold its rows, so it can be saved only with data=False.")
        rows = frames.pack(model.training.frame), model.training.weights
    if model.training is not None:
        model = replace(model, fingerprint=fingerprint(model, model.training))
    encoder = codec.Encoder(_RECORDS)
    state = replace(model, design=model.design.unbound(), training=None)
    archive.write(target, {"model": encoder.encode(state), "rows": encoder.encode(rows)}, encoder.arrays)


def load(path: Any, functions: Mapping[str, Any]) -> FittedModel:
    source = _path(path)
    try:
        return _rebuild(*archive.read(source), functions)
    except SpvmpError:
        raise
    except Exception as error:
        # A file's contents can break any of the libraries below in any way, and each means the same.
        reason = str(error) if isinstance(error, archive.DamagedFile) else "it is cut short or altered"
        raise SpvmpError(
            f"{str(source)!r} is damaged: {reason}. Copy it again, or save the fit again."
        ) from error


def _rebuild(document: dict[str, Any], arrays: list[Any], functions: Mapping[str, Any]) -> FittedModel:
    decoder = codec.Decoder(_RECORDS, arrays)
    model, rows = decoder.decode(document["model"]), decoder.decode(document["rows"])
    if not isinstance(model, FittedModel) or model.training is not None:
        raise archive.DamagedFile("it holds no fit")
    model = replace(model, design=model.design.bind(functions))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SpvmpWarning)
        _rehearse(model)
        if rows is None:
            return model
        training = model.observed(frames.unpack(rows[0]), rows[1])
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
