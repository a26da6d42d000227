"""A fit takes in more rows."""

from dataclasses import replace
from typing import Any

from spvmp.compiler.past import FrozenSites, products_of
from spvmp.design.responses.stated import as_column
from spvmp.errors import SpvmpError
from spvmp.inference.engine import Progress
from spvmp.online import diagnostics
from spvmp.online.compilation import compile_update
from spvmp.posterior import fitting
from spvmp.posterior.fitted import FittedModel, check_response
from spvmp.results.diagnostics import fit_checks


def update(
    model: FittedModel, rows: Any, weights: Any, progress: Progress | None, stated: dict[str, Any]
) -> FittedModel:
    """The model with these rows too. It holds no rows, as it cannot hold them all."""
    if model.family.needs_all_rows:
        raise SpvmpError(
            f"The {model.family.name} family needs all its rows at once, so its fits cannot be updated. "
            f"{model.family.why_all_rows}Fit the old and the new rows together."
        )
    columns = model.design.response.stated
    if "trials" in columns:
        stated, weights = {**stated, "trials": weights}, None
    for role in (role for role, values in stated.items() if values is not None):
        if role not in columns:
            raise SpvmpError(f"The first fit had no {role}, so new rows cannot have any.")
        rows, _ = as_column(rows, role, stated[role], columns[role].value)
    design, batch = model.design.extend(rows, model.weights_column if weights is None else weights)
    check_response(model.family, design, batch)
    compiled = compile_update(model, design, batch)
    updated, outcome = fitting.run(compiled, progress)
    notes, warnings = updated.notes, [*diagnostics.inherited(model, batch), *updated.warnings]
    if isinstance(past := compiled.past, FrozenSites):
        state, node = outcome.state, compiled.node
        fresh = products_of(state.held[outcome.graph.fragments[0]].messages[node])
        drift = (
            past.point.drift(past.products, fresh, state.q[node].gaussian) / model.prior_spec.scales[0].unit
        )
        notes += (diagnostics.NOTE,)
        warnings += diagnostics.approximation(drift, model, updated)
    updated = replace(
        updated,
        notes=notes,
        warnings=tuple(warnings),
        separated=model.separated,
        n_dropped=model.n_dropped + batch.n_dropped,
        weights_column=model.weights_column,
    )
    return fit_checks.find(updated, batch).added_to(updated)
