"""Whether an update can be trusted to lie near one fit to all the rows."""

from collections.abc import Iterator

import numpy as np

from spvmp.compiler.past import FrozenSites
from spvmp.design.rows import Training
from spvmp.linalg.sparse.sparse_rows import sample_places
from spvmp.posterior.fitted import MEAN, FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor, effect_rows

NOTE = "Updated: the earlier rows count through their last messages, which is approximate for this model."
# Measured errors, in posterior standard deviations, were up to these multiples of the drift. Of pooled rows
# only the differences within cells drift, but the pooling errs along with them.
_FROZEN_ERROR, _POOLED_ERROR = 1.5, 3.0
_MOST_ERROR = 0.4
# A family's parameter whose log was less sure than this has a likelihood far from the message's shape.
_WIDEST_LOG_SD = 0.3
# And one whose posterior was this many times as wide as its message depends on the other unknowns.
_MOST_NARROWING = 1.4
# In units of the predictor: groups this uncertain are far from normal, and a change this large in the log
# of their standard deviation leaves their pooled rows behind.
_SMALL_GROUP_SD, _LONGEST_LOG_MOVE = 0.5, 1.0
# Among very few groups, the uncertainty is that of their common mean.
_FEW_GROUPS, _GROUPS_TRIED = 10, 500
_CURE = "If you can, fit all the rows together."


def inherited(earlier: FittedModel, batch: Training) -> Iterator[str]:
    """Faults that an update takes over from the earlier fit."""
    if earlier.separated:
        yield (
            "The update builds on rows that were separated, and their messages keep little of what they said "
            "about that term. Fit all the rows together, or start from a first batch without separation."
        )
    if not earlier.converged and isinstance(earlier.past, FrozenSites):
        yield (
            "The update builds on a fit that did not converge, so what it keeps of the earlier rows may be "
            "wrong. Fit all the rows together, or start from a larger first batch."
        )
    if isinstance(earlier.past, FrozenSites):
        for name, message in earlier.past.parameters.items():
            if (ratio := message.precision * np.log(earlier.family_draws[name]).var()) > _MOST_NARROWING**2:
                yield (
                    f"An update keeps what the earlier rows said of {name} apart from what they said of the "
                    f"rest, but here the two are entangled. Its interval, and those of intercepts, may be "
                    f"about {np.sqrt(ratio):.1f} times too narrow. {_CURE}"
                )
    if batch.weights is None and earlier.data_summary.weighted:
        yield (
            "The earlier rows were weighted but these have no weights, so each counts once. Pass weights= to "
            "update, as an array of ones if that is what you mean."
        )


def approximation(drift: float, before: FittedModel, after: FittedModel) -> Iterator[str]:
    past = before.past
    assert isinstance(past, FrozenSites)
    pooled = past.pooled is not None and past.pooled.counts.sum() > before.n_obs / 2
    for name, draws in before.family_draws.items():
        if np.log(draws).std() > _WIDEST_LOG_SD:
            yield (
                f"The update may misstate {name}, and understate its uncertainty: the earlier rows said too "
                f"little about it to be summed up in a message. {_CURE}"
            )
    if (error := drift * (_POOLED_ERROR if pooled else _FROZEN_ERROR)) > _MOST_ERROR:
        yield (
            "The update has moved the fit far from where the earlier rows were summed up, so estimates may "
            f"differ from one fit to all the rows by up to about {error:.1f} posterior standard deviations. "
            f"That happens when the first rows were few to a group, or unlike the later ones. {_CURE}"
        )
    elif _groups_mislead(before, after, pooled):
        yield (
            "The update may be half a posterior standard deviation or more from one fit to all the rows: the "
            f"earlier groups had too few rows to be summed up well in this model. {_CURE}"
        )


def _groups_mislead(before: FittedModel, after: FittedModel, pooled: bool) -> bool:
    for number, factor in enumerate(before.design.predictors[MEAN].factors):
        if pooled:
            sizes = [np.einsum("sii->", each.between_groups(MEAN, number)) for each in (before, after)]
            misleads = abs(np.log(sizes[0] / sizes[1])) / 2 > _LONGEST_LOG_MOVE
        else:
            codes = sample_places(factor.n_groups, _GROUPS_TRIED).astype(np.int32)
            rows = effect_rows(before.design.predictors[MEAN], factor, codes, np.eye(1, factor.width))
            spread = np.sqrt(np.median(LinearPredictor(before, MEAN).variance(rows)))
            misleads = (
                spread > _SMALL_GROUP_SD * before.prior_spec.scales[0].unit and factor.n_groups > _FEW_GROUPS
            )
        if misleads:
            return True
    return False
