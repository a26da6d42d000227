"""A fit takes in more rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from spvmp.api.progress import reporter
from spvmp.api.refusals import check_progress
from spvmp.compiler import compile_update
from spvmp.compiler.memory import FrozenEvidence
from spvmp.design.records import Training
from spvmp.errors import SpvmpError, warn
from spvmp.linalg.threads import blas
from spvmp.results import cautions, separation
from spvmp.results.fitted import FittedModel, check_response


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
            updated, cautions=(*_inherited(model), *_unweighted(model, batch), *cautions.find(updated, batch))
        )
    for caution in updated.cautions:
        warn(caution)
    return updated


def _unweighted(earlier: FittedModel, batch: Training) -> Iterator[str]:
    census = earlier.posterior.memory.census
    if batch.weights is None and (census.weighted or census.moments.count != census.n_rows):
        yield (
            "The earlier rows were weighted but these have no weights, so each counts once. Pass weights= to "
            "update, as an array of ones if that is what you mean."
        )


def _inherited(earlier: FittedModel) -> Iterator[str]:
    """Faults of the earlier fit that its frozen messages pass on."""
    if any(caution.startswith(separation.HEADING) for caution in earlier.cautions):
        yield (
            "The update builds on rows that were separated, and their messages keep little of what they said "
            "about that term. Fit all the rows together, or start from a first batch without separation."
        )
    if not earlier.posterior.converged and isinstance(earlier.posterior.memory.evidence, FrozenEvidence):
        yield (
            "The update builds on a fit that did not converge, so what it keeps of the earlier rows may be "
            "wrong. Fit all the rows together, or start from a larger first batch."
        )
