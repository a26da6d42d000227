"""Checks of a finished fit. Each is tuned to stay quiet when the model is right."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spvmp.arrays import Array
from spvmp.design.records import Smooth
from spvmp.design.rows import Training
from spvmp.posterior.fitted import FittedModel, frequencies, sample
from spvmp.results.diagnostics import separation
from spvmp.results.diagnostics.residuals import PointFit, point_fit
from spvmp.results.summary import dimension
from spvmp.results.survival import proportionality

# What this many rows cannot show is too slight to warn of.
_MOST_ROWS = 8000
_PATTERN_SCORE = 5.0
_NEARLY_FULL = 0.85
_DISPERSION = 1.5
_DISPERSION_SCORE = 4.0


class Findings(NamedTuple):
    """What to warn of, and whether the rows are separated."""

    warnings: tuple[str, ...]
    separated: bool

    def added_to(self, model: FittedModel) -> FittedModel:
        return replace(
            model, warnings=(*model.warnings, *self.warnings), separated=model.separated or self.separated
        )


def find(model: FittedModel, training: Training) -> Findings:
    """`training` may be only some of the rows that were fitted."""
    found = []
    if not model.converged:
        found.append(
            f"The fit did not converge in {len(model.elbo)} sweeps, so its results may be wrong. "
            "Try a simpler model or tighter priors; plot_elbo() shows whether the bound was still rising."
        )
    # Some rows may be separated though the whole is not.
    separated = list(separation.find(model, training)) if len(training.response) == model.n_obs else []
    found += [*separated, *(() if separated else proportionality.warnings(model, training))]
    has_smooths = any(predictor.smooths for predictor in model.design.predictors)
    if model.converged and (has_smooths or model.family.overdispersed_alternative):
        rows = sample(training, _MOST_ROWS)
        with np.errstate(all="ignore"):
            fit = point_fit(model, rows)
            found += [*_small_bases(model, rows, fit), *_overdispersion(model, rows, fit)]
    return Findings(tuple(found), bool(separated))


def _overdispersion(model: FittedModel, rows: Training, fit: PointFit) -> Iterator[str]:
    alternative = model.family.overdispersed_alternative
    if alternative is None:
        return
    counts = frequencies(rows)
    ratio = np.average(fit.pearson_residuals() ** 2, weights=counts)
    if not ratio > _DISPERSION:
        return
    # One count where almost none was expected inflates that ratio; quantile residuals are steadier.
    spread = np.average(fit.quantile_residuals(np.random.default_rng(0)) ** 2, weights=counts)
    if (spread - 1) * np.sqrt(counts.sum() ** 2 / (counts @ counts) / 2) > _DISPERSION_SCORE:
        yield (
            f"{model.design.response_name} is overdispersed: its variance is about {ratio:,.1f} times "
            f"what the {model.family.name} family allows, so the intervals are too narrow. "
            f'Try family="{alternative}".'
        )


def _small_bases(model: FittedModel, rows: Training, fit: PointFit) -> Iterator[str]:
    for place, predictor in enumerate(model.design.predictors):
        # Residuals are smaller than errors, which shifts all the scores of a spread or a quantile alike.
        centred = fit.scores(place)
        centred = centred - np.average(centred, weights=frequencies(rows))
        for smooth in predictor.smooths:
            edf, most = model.edf[smooth.name], dimension(smooth)
            scores = centred * frequencies(rows) * model.design.multiplier(smooth, rows.frame)
            if (
                _pattern(_positions(model, smooth, rows), scores, most, edf > _NEARLY_FULL * most)
                > _PATTERN_SCORE
            ):
                yield (
                    f"The residuals still wiggle along {' and '.join(smooth.variables)}, more finely than "
                    f"{smooth.name} can follow with its {most} coefficients. Raise its k: try doubling it."
                )


def _positions(model: FittedModel, smooth: Smooth, rows: Training) -> list[Array]:
    variables = [model.design.variables[name] for name in smooth.variables]
    return [each.to_numbers(rows.frame[each.name]) for each in variables if each.kind != "factor"]


def _pattern(positions: list[Array], scores: Array, dimension: int, basis_is_full: bool) -> float:
    """How much the scores of near neighbours agree, as a statistic that is about N(0, 1) if they do not.

    Rows at one position may agree for other reasons, such as a missing group term, so they count as
    one unless the smooth is already using nearly all of its basis.
    """
    used = scores != 0
    if not positions or not used.any():
        return 0.0
    ranks = [np.unique(axis[used], return_inverse=True)[1] for axis in positions]
    sites = ranks[0]
    for rank in ranks[1:]:
        sites = np.unique(sites * len(rank) + rank, return_inverse=True)[1]
    n_sites = sites.max() + 1
    if n_sites <= dimension + 2:
        return 0.0
    totals = np.bincount(sites, scores[used])
    units = scores[used] if basis_is_full else totals
    count = min(4 * dimension + 20, len(units) // 3)
    per_axis = max(round(count ** (1 / len(ranks))), 1)
    cells = sum(per_axis**axis * (rank * per_axis // (rank.max() + 1)) for axis, rank in enumerate(ranks))
    if not basis_is_full:
        by_site = np.empty(n_sites, int)
        by_site[sites] = cells
        cells = by_site
    # The sum over pairs in a cell of the product of their scores, over its own standard error.
    sums, squares = np.bincount(cells, units), np.bincount(cells, units**2)
    variance = 2 * (squares @ squares - units**2 @ units**2)
    return (
        float((sums @ sums - squares.sum()) / np.sqrt(variance))
        if variance > 1e-9 * squares.sum() ** 2
        else 0.0
    )
