"""Saving a fit to one file, and loading it without running anything that the file holds."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spvmp import compiler, design
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.results import archive, codec, stored_frames
from spvmp.results.arguments import brief, check_flag
from spvmp.results.fitted import FittedModel
from spvmp.results.loo import fingerprint
from spvmp.results.summary import summarise

_RECORDS = (FittedModel, *design.STATE, *compiler.STATE)


def save(model: FittedModel, path: Any, with_rows: bool) -> None:
    target, rows = _path(path), None
    if check_flag("data", with_rows):
        if model.training is None:
            raise SpvmpError("This fit does not hold its rows, so it can be saved only with data=False.")
        rows = stored_frames.pack(model.training.frame), model.training.weights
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
    model.posterior.validate()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SpvmpWarning)
        repr(summarise(model, 0.95))
        if rows is None:
            return model
        training = model.observed(stored_frames.unpack(rows[0]), rows[1])
    return replace(model, training=replace(training, n_dropped=model.n_dropped))


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SpvmpError(f"path must name a file, but is {brief(path)}.")
    return Path(os.path.expanduser(path))
