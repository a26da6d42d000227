"""Draws in the form that ArviZ reads."""

from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.results import parameters
from spvmp.results.arguments import check_draws, check_flag, generator
from spvmp.results.fitted import FittedModel, frequencies
from spvmp.results.linear_predictor import LinearPredictor, draw_labels

# The draws are independent. They are dealt into chains only because ArviZ's diagnostics want several.
_CHAINS = 4


def to_arviz(model: FittedModel, n: int, seed: Any, log_likelihood: bool) -> Any:
    try:
        import arviz
    except ImportError:
        raise SpvmpError('to_arviz needs ArviZ: pip install "spvmp[arviz]".') from None
    with_likelihood, rng = check_flag("log_likelihood", log_likelihood), generator(seed)
    draws = parameters.draws(model, n, rng)
    chains = 1 if len(draws) % _CHAINS or len(draws) < _CHAINS**2 else _CHAINS
    groups = {
        "posterior": {_variable(name): each.to_numpy().reshape(chains, -1) for name, each in draws.items()}
    }
    response = _variable(model.design.response_name)
    if with_likelihood:
        groups["log_likelihood"] = {response: _log_likelihood(model, n, rng).reshape(chains, n // chains, -1)}
    if model.training is not None:
        groups["observed_data"] = {response: model.training.response.copy()}
    # ArviZ 1.0 moved the groups from keywords into one dict.
    build: Any = arviz.from_dict
    dims = {response: ["observation"]}
    return build(**groups, dims=dims) if arviz.__version__.startswith("0.") else build(groups, dims=dims)


def _variable(name: Any) -> str:
    """ArviZ keeps three names for its dimensions, and netCDF keeps the slash."""
    return f"`{name}`" if name in ("chain", "draw", "observation") else name.replace("/", "∕")


def _log_likelihood(model: FittedModel, n: int, rng: np.random.Generator) -> Array:
    rows = model.kept_rows()
    picks = draw_labels(model, check_draws(n, len(rows.response)), rng)
    eta, *log_sigma = (
        LinearPredictor(model, place).draw(part, picks, rng) for place, part in enumerate(rows.rows)
    )
    given = {name: draws[picks, None] for name, draws in model.family_draws.items()}
    given |= {"sigma": np.exp(log_sigma[0])} if log_sigma else {}
    given |= {} if rows.trials is None else {"trials": rows.trials}
    return frequencies(rows) * model.family.log_density(rows.response, eta, given)
