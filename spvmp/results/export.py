"""Draws in the form that ArviZ reads."""

import warnings
from typing import Any

import numpy as np

from spvmp.arguments import check_draws, check_flag, generator
from spvmp.arrays import Array
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.families import Quantile
from spvmp.posterior.fitted import FittedModel, frequencies, take
from spvmp.posterior.linear_predictor import LinearPredictor, draw_labels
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
    draws = parameters.draws(model, n, rng)
    chains = 1 if len(draws) % _CHAINS or len(draws) < _CHAINS**2 else _CHAINS
    groups = {
        "posterior": {_variable(name): each.to_numpy().reshape(chains, -1) for name, each in draws.items()}
    }
    response = _variable(model.design.response_name)
    if with_likelihood and isinstance(model.family, Quantile):
        warnings.warn(
            "A quantile is fitted by its check loss, not by this log-likelihood, so ArviZ's loo can be far "
            "too low. Use fit.loo().",
            SpvmpWarning,
            stacklevel=3,
        )
    rows = model.kept_rows() if with_likelihood else model.training
    if rows is not None:
        observed = _as_stored(model, rows.response)
        if with_likelihood or n * np.ceil(frequencies(rows)).sum() <= _MOST_UNASKED:
            places, shares = _observations(frequencies(rows), n, with_likelihood)
            observed, (eta, given) = observed[places], _row_draws(model, places, n, rng)
            new = model.family.draw(rng, eta, given)
            by_row = {"posterior_predictive": _as_stored(model, new)}
            if with_likelihood:
                by_row["log_likelihood"] = shares * model.family.log_density(
                    rows.response[places], eta, given
                )
            for group, values in by_row.items():
                groups[group] = {response: values.reshape(chains, n // chains, -1)}
        groups["observed_data"] = {response: observed}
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


def _row_draws(
    model: FittedModel, places: Array, n: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Joint draws of the linear predictor, (n, places), and of all else that the family is given."""
    rows = take(model.kept_rows(), places)
    picks = draw_labels(model, check_draws(n, len(places)), rng)
    eta, *log_sigma = (
        LinearPredictor(model, place).draw(part, picks, rng) for place, part in enumerate(rows.rows)
    )
    given = {name: draws[picks, None] for name, draws in model.family_draws.items()}
    given |= {"sigma": np.exp(log_sigma[0])} if log_sigma else {}
    given |= {} if rows.trials is None else {"trials": rows.trials}
    return eta, given
