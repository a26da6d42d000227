"""Whether an update can be trusted to lie near one fit to all the rows."""

from collections.abc import Iterator

import numpy as np

from spvmp.compiler.posterior import Posterior
from spvmp.compiler.update_state import FrozenSites

NOTE = "Updated: the earlier rows count through their last messages, which is approximate for this model."
# Measured errors, in posterior standard deviations, were up to these multiples of the drift. Of pooled rows
# only the differences within cells drift, but the pooling errs along with them.
_FROZEN_ERROR, _POOLED_ERROR = 1.5, 3.0
_MOST_ERROR = 0.4
# A family's parameter whose log was less sure than this has a likelihood far from the message's shape.
_WIDEST_LOG_SD = 0.3
# In units of the predictor: groups this uncertain are far from normal, and a change this large in the log
# of their standard deviation leaves their pooled rows behind.
_SMALL_GROUP_SD, _LONGEST_LOG_MOVE = 0.5, 1.0
_CURE = "If you can, fit all the rows together."


def warnings(drift: float, before: Posterior, after: Posterior) -> Iterator[str]:
    past = before.memory.past
    assert isinstance(past, FrozenSites)
    pooled = past.pooled is not None and past.pooled.counts.sum() > before.memory.data_summary.n_rows / 2
    for name in before.family.parameters:
        if name in before.scalars and np.log(before.scalars[name]).std() > _WIDEST_LOG_SD:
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


def _groups_mislead(before: Posterior, after: Posterior, pooled: bool) -> bool:
    old, new = before.predictors[0], after.predictors[0]
    if not old.layout.levels:
        return False
    factor, heaviest = old.layout.levels[0].factor, old.components[before.weights.argmax()]
    if pooled:
        sizes = [np.einsum("sii->", each.new_group_covariance(factor)) for each in (old, new)]
        return bool(abs(np.log(sizes[0] / sizes[1])) / 2 > _LONGEST_LOG_MOVE)
    spread = np.sqrt(np.median(np.einsum("gii->g", heaviest.noises[0])))
    return bool(spread > _SMALL_GROUP_SD * before.memory.prior_spec.scales[0].unit)
