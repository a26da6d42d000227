"""A fit takes in more rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from spvmp.api.progress import reporter
from spvmp.api.validation import check_progress
from spvmp.compiler import compile_update
from spvmp.compiler.update_state import FrozenSites
from spvmp.design.rows import Training
from spvmp.errors import SpvmpError, warn
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel, check_response
from spvmp.results.diagnostics import fit_checks, separation


def update(model: FittedModel, rows: Any, weights: Any, progress: bool | None) -> FittedModel:
    """The model with these rows too. It holds no rows, as it cannot hold them all."""
    if model.family.needs_all_rows:
        raise SpvmpError(
            f"The {model.family.name} family needs all its rows at once, so its fits cannot be updated. "
            "Fit the old and the new rows together."
        )
    with reporter(check_progress(progress)) as report, blas.serial():
        design, batch = model.design.extend(rows, model.weights_column if weights is None else weights)
        check_response(model.family, design, batch)
        updated = replace(
            model,
            design=design,
            posterior=compile_update(design, batch, model.family, model.posterior).run(report),
            n_obs=model.n_obs + len(batch.response),
            n_dropped=model.n_dropped + batch.n_dropped,
            training=None,
            fingerprint=None,
        )
        updated = replace(
            updated,
            warnings=(*_inherited(model), *_unweighted(model, batch), *fit_checks.find(updated, batch)),
        )
    for warning in updated.warnings:
        warn(warning)
    return updated


def _unweighted(earlier: FittedModel, batch: Training) -> Iterator[str]:
    data_summary = earlier.posterior.memory.data_summary
    if batch.weights is None and (data_summary.weighted or data_summary.moments.count != data_summary.n_rows):
        yield (
            "The earlier rows were weighted but these have no weights, so each counts once. Pass weights= to "
            "update, as an array of ones if that is what you mean."
        )


def _inherited(earlier: FittedModel) -> Iterator[str]:
    """Faults of the earlier fit that its frozen messages pass on."""
    if any(warning.startswith(separation.HEADING) for warning in earlier.warnings):
        yield (
            "The update builds on rows that were separated, and their messages keep little of what they said "
            "about that term. Fit all the rows together, or start from a first batch without separation."
        )
    if not earlier.posterior.converged and isinstance(earlier.posterior.memory.past, FrozenSites):
        yield (
            "The update builds on a fit that did not converge, so what it keeps of the earlier rows may be "
            "wrong. Fit all the rows together, or start from a larger first batch."
        )
