"""Run a compiled model, check its priors against the result, and gather what the fit knows."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.compiler import diagnostics, identifiability
from spvmp.compiler.model import CompiledModel
from spvmp.compiler.past import past_likelihood
from spvmp.compiler.prior_checks import check_priors
from spvmp.errors import SpvmpError
from spvmp.fragments.nodes import Variance
from spvmp.inference.engine import InferenceResult, Progress, infer
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.mixture import MixturePosterior

# Draws keep this many bits, far more than their number warrants. The rest would only stop them compressing.
_BITS = 28


def run(compiled: CompiledModel, progress: Progress | None = None) -> tuple[FittedModel, InferenceResult]:
    fit = partial(
        infer,
        integrated=compiled.method == "integrated",
        progress=progress,
        n_rows=compiled.data_summary.n_rows,
    )
    try:
        checked = check_priors(compiled, fit(compiled.graph), fit)
    except LinAlgError as error:
        raise SpvmpError(
            f"The model cannot be fitted to these data: {error}. Check the response and any offset for "
            "extreme values, and the priors for extreme scales. With few rows, or repeated ones, the model "
            "may also be flexible enough to fit them exactly: simplify it."
        ) from None
    outcome, layout = checked.outcome, compiled.node.layout
    likelihood = outcome.graph.fragments[0]
    model = FittedModel(
        family=compiled.family.fitted(likelihood, outcome.mode.q),
        design=compiled.design,
        posterior=_posterior(compiled, outcome),
        method=compiled.method,
        converged=bool(outcome.converged),
        elbo=outcome.trace,
        edf={
            smooth.name: each.edf(smooth, outcome.mode.q)
            for each in compiled.predictors
            for smooth in each.design.smooths
        },
        notes=(*diagnostics.notes(outcome, layout, compiled.stacking), *checked.notes),
        warnings=(
            *identifiability.warnings(compiled.design, compiled.data_summary, compiled.family),
            *diagnostics.warnings(outcome),
            *checked.warnings,
        ),
        prior_spec=checked.prior_spec,
        data_summary=compiled.data_summary,
        past=past_likelihood(likelihood, outcome.state, compiled.past),
        layout=layout,
    )
    return model, outcome


def _posterior(compiled: CompiledModel, outcome: InferenceResult) -> MixturePosterior:
    mixture, centre = outcome.mixture, np.zeros(compiled.node.layout.size)
    centre[: len(compiled.centre)] = compiled.centre
    components = tuple(replace(each, mean=each.mean + centre) for each in mixture.components[compiled.node])
    hyperparameters = {}
    for node, draws in mixture.draws.items():
        conjugate_sd = node in compiled.likelihoods[0].nodes and isinstance(node, Variance)
        mantissas, exponents = np.frexp(np.sqrt(draws[:, 0, 0]) if conjugate_sd else draws)
        hyperparameters[node.name] = np.ldexp(np.round(mantissas * 2.0**_BITS), exponents - _BITS)
    return MixturePosterior(mixture.weights, components, mixture.labels, hyperparameters)
