"""Whether each term's hazard ratio drifts with time: the score test of Grambsch and Therneau (1994).

It is of the partial likelihood at the posterior mean, with the groups' effects as offsets. The drift is a
line in the Kaplan-Meier estimate. A smooth is tested as its fitted curve times that line.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spvmp.arrays import Array
from spvmp.design.expressions.batches import read_batch
from spvmp.design.expressions.names import columns_under
from spvmp.design.rows import PredictorRows, Training
from spvmp.errors import SpvmpError
from spvmp.families.survival import Censored, Cox, Weibull
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, sample
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.results.diagnostics.residuals import point_fit
from spvmp.results.survival.kaplan_meier import product_limit, sum_at_risk

# A fit warns of a term whose tail probability is below this, shared among the terms, in so many of its rows.
_RARE, _MOST_ROWS = 1e-3, 8000
_RANK = 1e-9


def table(model: FittedModel, rows: Training) -> pd.DataFrame:
    terms, log_risks = dict(_terms(model, rows)), _log_risks(model, rows)
    owners = np.repeat(np.arange(len(terms)), [each.shape[1] for each in terms.values()])
    columns = np.hstack([np.empty((len(log_risks), 0)), *terms.values()])
    columns = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
    (level, drift), (own, cross, bent) = _scores(rows, columns, np.exp(log_risks - log_risks.max()))
    given = cross @ np.linalg.pinv(own, _RANK, hermitian=True)
    drift, information, found = drift - given @ level, bent - given @ cross, []
    for chosen in [*(owners == k for k in range(len(terms))), owners >= 0]:
        values, vectors = np.linalg.eigh(information[np.ix_(chosen, chosen)])
        kept = values > _RANK * max(np.trace(own), 1)
        statistic = float(((drift[chosen] @ vectors[:, kept]) ** 2 / values[kept]).sum())
        found.append((statistic, int(kept.sum()), chdtrc(kept.sum(), statistic) if kept.any() else np.nan))
    return pd.DataFrame(
        found, pd.Index([*terms, "all terms"], name="term"), ["statistic", "df", "tail_probability"]
    )


def warnings(model: FittedModel, rows: Training) -> Iterator[str]:
    if not (isinstance(model.family, Cox) and model.converged):
        return
    some = sample(rows, _MOST_ROWS)
    for name, columns in _terms(model, some):
        if _orders_events(some, np.hstack([columns, -columns])):
            yield (
                f"Separation: {name} predicts the order of the events perfectly, so only the smoothness of "
                "the baseline limits its hazard ratio, and that interval is too narrow. Merge or drop the "
                "term."
            )
            return
    tails = table(model, some)["tail_probability"].iloc[:-1].dropna()
    if len(tails) and tails.min() < _RARE / len(tails):
        yield (
            f"The hazards are not proportional: the effect of {tails.idxmin()} changes with time, so its "
            "hazard ratio is only an average. See proportional_hazards(). Put a factor in strata(), or "
            "split the rows in time with Surv(start, stop, status) and let the effect differ between periods."
        )


def _orders_events(rows: Training, columns: Array) -> bool:
    """Whether in some column each event has the highest value at risk: a monotone partial likelihood."""
    order = np.argsort(-rows.response)
    times, columns, ended = -rows.response[order], columns[order], np.isfinite(rows.known["upper"])[order]
    last = times.searchsorted(times[ended], "right") - 1
    highest, lowest = (each.accumulate(columns)[last] for each in (np.maximum, np.minimum))
    return bool(((columns[ended] == highest).all(axis=0) & (lowest < highest).any(axis=0)).any())


def _log_risks(model: FittedModel, rows: Training) -> Array:
    family, known = model.family, rows.known
    weibull = isinstance(family, Censored) and isinstance(family.base, Weibull) and family.joint
    if not (isinstance(family, Cox) or weibull):
        raise SpvmpError(
            "Only the cox family, and the weibull family with Surv() and one shape, have proportional "
            "hazards."
        )
    if (np.isfinite(known["upper"]) & (known["lower"] < known["upper"])).any():
        raise SpvmpError(
            "The check needs the order of the events, so it cannot take left or interval censoring."
        )
    fit = point_fit(model, rows)
    return -fit.given["shape"] * fit.eta if weibull else fit.eta


def _terms(model: FittedModel, rows: Training) -> Iterator[tuple[str, Array]]:
    """Each term's name and columns. Those of the strata are left to the baselines."""
    design, predictor = model.design, LinearPredictor(model, MEAN)
    shared = design.bases[MEAN].shared
    batch = read_batch(rows.frame, columns_under(shared.nodes, design.variables), design.scope)[0]
    for block in shared.blocks:
        cells, *products = block.inputs(batch)
        factors = [each.node for each in block.factors]
        indicators = cells[:, None] == np.unique(cells)
        found: dict[str, list[Array]] = {}
        if not all(node.calls("strata") for node in factors):
            found[":".join(node.label for node in factors)] = [indicators]
        for numerics, values in zip(block.products, products, strict=True):
            name = ":".join(node.label for node in [*(each.node for each in numerics), *factors])
            found.setdefault(name, []).append(indicators * values[:, None])
        yield from ((name, np.hstack(each).astype(float)) for name, each in found.items())
    for smooth in design.predictors[MEAN].smooths:
        curve = predictor.mean(PredictorRows(design.contribution(smooth, rows.frame), None))
        yield smooth.name, (curve * design.multiplier(smooth, rows.frame))[:, None]


def _scores(rows: Training, columns: Array, risks: Array) -> tuple[Array, Array]:
    """The scores of the columns times 1 and the drift; then their information under 1, it and its square."""
    times, weights, ended = rows.response, frequencies(rows), np.isfinite(rows.known["upper"])
    entries = rows.known.get("entry", np.full(len(times), -np.inf))
    strata = rows.known.get("stratum", np.zeros(len(times), int))
    every, heights = product_limit(entries, times, ended, weights)
    size = columns.shape[1]
    scores, information = np.zeros((2, size)), np.zeros((3, size, size))
    for own in (strata == each for each in np.unique(strata[ended])):
        x, mass, events = columns[own], (weights * risks)[own], ended[own]
        steps, codes = np.unique(times[own][events], return_inverse=True)
        first, stop = steps.searchsorted(entries[own], "right"), steps.searchsorted(times[own], "right")
        total, *sums = (sum_at_risk(first, stop, mass * each, len(steps)) for each in (1.0, *x.T))
        total = np.maximum(total, np.bincount(codes, mass[events]))
        means, counts = (
            np.reshape(sums, (size, len(steps))).T / total[:, None],
            np.bincount(codes, weights[own][events]),
        )
        drift = 1 - np.append(1.0, heights)[every.searchsorted(steps)]
        for power, line in enumerate((np.ones(len(steps)), drift, drift**2)):
            hazard = np.append(0, np.cumsum(line * counts / total))
            information[power] += (x.T * (mass * (hazard[stop] - hazard[first]))) @ x
            information[power] -= (means.T * (line * counts)) @ means
            if power < 2:
                scores[power] += (weights[own][events] * line[codes]) @ (x[events] - means[codes])
    return scores, information
