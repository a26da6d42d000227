"""Whether the parts of a loaded fit suit each other. Kernels do not check their indices."""

import numpy as np

from spvmp.compiler.past import FrozenSites
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.design.predictors import PredictorBasis
from spvmp.design.records import PredictorDesign
from spvmp.io.limits import Budget, require
from spvmp.linalg.arrowhead.layout import Layout
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.mixture import MixturePosterior


def check(model: FittedModel, budget: Budget) -> None:
    """Every count in the document must be borne out by an array that is really there. No array is made."""
    design, layout, spec = model.design, model.layout, model.prior_spec
    layout.validate()
    for predictor, basis, fixed_map, _ in zip(
        design.predictors, design.bases, spec.fixed_maps, spec.scales, strict=True
    ):
        _check_predictor(predictor, basis)
        require(fixed_map.shape[1] == predictor.transform.shape[1], "its priors do not match its terms")
    sides = tuple(map(sum, zip(*(each.transform.shape for each in design.predictors), strict=True)))
    require(
        (layout.transform.shape, layout.shapes) == (sides, model.stacking.shapes),
        "its layout does not match its terms",
    )
    model.data_summary.links.validate(layout)
    if isinstance(model.posterior, MixturePosterior):
        _check_mixture(model.posterior)
        # For the covariance of an unseen group, at each draw.
        budget.claim(8 * len(model.posterior.labels) * sum(width**2 for _, width in layout.shapes))
    _check_past(model)


def _check_predictor(predictor: PredictorDesign, basis: PredictorBasis) -> None:
    n_basis, size = predictor.transform.shape
    sound = basis.shared.size <= n_basis and basis.products.shape == (n_basis, n_basis)
    sound &= 0 <= predictor.n_fixed <= size and predictor.fixed_map.shape == (
        len(predictor.fixed_names),
        size,
    )
    sound &= predictor.constant is None or len(predictor.constant) == size
    for smooth in predictor.smooths:
        sound &= 0 <= smooth.n_linear <= size and 0 <= smooth.term < len(basis.shared.smooths)
        for penalty in smooth.penalties:
            columns, structure = penalty.columns, penalty.structure
            sound &= columns.stop <= size
            sound &= structure is None or structure.size == columns.stop - columns.start
    for factor, group in zip(predictor.factors, basis.groups, strict=True):
        sound &= {len(key) for key in factor.keys} == {factor.n_groups}
        sound &= len(factor.keys) == len(group.grouping)
        start = 0
        for block, _ in zip(factor.blocks, group.parts, strict=True):
            width = block.columns.stop - start
            sound &= block.columns.start == start and width == len(block.names)
            start += width
    require(sound, "its terms do not match their coefficients")


def _check_mixture(mixture: MixturePosterior) -> None:
    weights, labels = mixture.weights, mixture.labels
    sound = len(weights) == len(mixture.components) and (weights >= 0).all() and np.isclose(weights.sum(), 1)
    require(sound and 0 <= labels.min() <= labels.max() < len(weights), "its mixture's parts do not match")
    for draws in mixture.hyperparameters.values():
        square = draws.shape in ((len(labels),), (len(labels), *draws.shape[-1:] * 2))
        require(square and not np.isnan(draws).any(), "its draws do not match its mixture")
    for component in mixture.components:
        component.validate()


def _check_past(model: FittedModel) -> None:
    past, layout = model.past, model.layout
    if not isinstance(past, FrozenSites):
        past.sums.products.validate(layout)
        return
    past.products.validate(layout)
    sound = past.point.pull.shape == past.products.linear.shape and np.isfinite(past.point.pull).all()
    sound = sound and past.parameters.keys() == model.family_draws.keys()
    require(sound and (past.pooled is None) == (past.made_at is None), "its frozen messages do not match")
    if past.made_at and past.pooled:
        past.made_at.validate()
        _check_pooled(past.pooled, layout)


def _check_pooled(pooled: PseudoObservations, layout: Layout) -> None:
    count = len(pooled.response)
    vectors = pooled.response, pooled.trials, pooled.weights, pooled.offsets, pooled.counts, pooled.scatter
    sound = all(len(each) == count for each in vectors) and pooled.shared.shape == (count, layout.n_basis)
    sound &= all(np.isfinite(each).all() for each in (*vectors, pooled.shared))
    for part, (n_groups, width) in zip(pooled.groups, layout.shapes, strict=True):
        sound &= len(part.codes) == count and part.values.shape == (count, width)
        sound &= bool(((part.codes >= 0) & (part.codes < n_groups)).all() and np.isfinite(part.values).all())
    require(sound and len(layout.chains) == 1 and not layout.kept, "its pooled rows do not match its layout")
