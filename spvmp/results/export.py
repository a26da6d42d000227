"""Draws in the form that ArviZ reads."""

import warnings
from typing import Any

import numpy as np

from spvmp.arguments import check_draws, check_flag, generator
from spvmp.arrays import Array
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.posterior.draws import model_draws
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take
from spvmp.results.effects import parameters

# The draws are independent. They are dealt into chains only because ArviZ's diagnostics want several.
_CHAINS = 4
# The most values of new responses that are drawn unasked, and the most that weights may expand the rows to.
_MOST_UNASKED, _MOST_EXPANDED = 4_000_000, 50_000_000


def to_arviz(model: FittedModel, n: int, seed: Any, log_likelihood: bool) -> Any:
    try:
        import arviz
    except ImportError:
        raise SpvmpError('to_arviz needs ArviZ: pip install "spvmp[arviz]".') from None
    with_likelihood, rng = check_flag("log_likelihood", log_likelihood), generator(seed)
    names, rows = parameters.names(model), model.kept_rows() if with_likelihood else model.training
    n, by_place = check_draws(n, len(names)), {}
    observed = None if rows is None else rows.response
    if rows is not None and (with_likelihood or n * np.ceil(frequencies(rows)).sum() <= _MOST_UNASKED):
        places, shares = _observations(frequencies(rows), n, with_likelihood)
        check_draws(n, len(places))
        rows = take(rows, places)
        observed, by_place = rows.response, dict(enumerate(rows.rows))
    values, new, logs = np.empty((len(names), n)), *np.empty((2, len(places) if by_place else 0, n))
    for draws in model_draws(model, n, rng, by_place):
        values[:, draws.places] = parameters.values_at(draws)
        if rows is not None and by_place:
            eta, given = draws.predictor(MEAN, by_place[MEAN]), draws.given(by_place, rows.known)
            new[:, draws.places] = model.family.draw(rng, eta, given)
            if with_likelihood:
                logs[:, draws.places] = shares[:, None] * model.family.log_density(
                    rows.response[:, None], eta, given
                )
    chains = 1 if n % _CHAINS or n < _CHAINS**2 else _CHAINS
    groups: dict[str, dict[str, Array]] = {
        "posterior": {
            _variable(name): each.reshape(chains, -1) for name, each in zip(names, values, strict=True)
        }
    }
    response = _variable(model.design.response_name)
    if with_likelihood and not model.family.true_density:
        warnings.warn(
            f"A {model.family.name} is fitted by a loss, not by this log-likelihood, so ArviZ's loo can be "
            "far too low. Use fit.loo().",
            SpvmpWarning,
            stacklevel=3,
        )
    if by_place:
        groups["posterior_predictive"] = {response: _as_stored(model, new).T.reshape(chains, n // chains, -1)}
    if with_likelihood:
        groups["log_likelihood"] = {response: logs.T.reshape(chains, n // chains, -1)}
    if observed is not None:
        groups["observed_data"] = {response: _as_stored(model, observed)}
    # ArviZ 1.0 moved the groups from keywords into one dict.
    build: Any = arviz.from_dict
    dims = {response: ["observation"]}
    return build(**groups, dims=dims) if arviz.__version__.startswith("0.") else build(groups, dims=dims)


def _variable(name: Any) -> str:
    """ArviZ keeps three names for its dimensions, and netCDF keeps the slash."""
    return f"`{name}`" if name in ("chain", "draw", "observation") else name.replace("/", "∕")


def _as_stored(model: FittedModel, responses: Array) -> Array:
    """ArviZ knows a discrete response by its integer type, if the values fit one."""
    return responses.astype(np.int64 if model.family.discrete and responses.max() < 2.0**63 else float)


def _observations(weights: Array, n: int, scored: bool) -> tuple[Array, Array]:
    """Each observation's row, and how much it counts. ArviZ has no weights, so a row is written out."""
    copies = np.ceil(weights)
    if n * copies.sum() > _MOST_EXPANDED:
        copies = np.ones_like(weights)
    if scored and (copies != weights).any():
        warnings.warn(
            "ArviZ has no weights, and these are fractional or too large to write out as repeated rows. "
            "Each log-likelihood is multiplied by its weight, so ArviZ's loo will differ from this fit's. "
            "Use fit.loo().",
            SpvmpWarning,
            stacklevel=4,
        )
    places = np.repeat(np.arange(len(weights)), copies.astype(int))
    return places, (weights / copies)[places]
