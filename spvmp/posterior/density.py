"""The log of the joint density of the rows and all the unknowns, at draws from any posterior."""

from functools import partial

import numpy as np

from spvmp.arrays import Array
from spvmp.compiler.model import CompiledModel, observations
from spvmp.distributions.covariance_coordinates import coordinates_of
from spvmp.distributions.normal import Normal
from spvmp.inference.vmp.graph import Graph, parameters_of
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.posterior.draws import ModelDraws
from spvmp.posterior.fitted import MEAN, FittedModel, frequencies, take


def log_joint(model: FittedModel, draws: ModelDraws) -> Array:
    """For draws that hold every fitted group. It is a density in the coefficients and in the coordinates ψ.

    Those are log standard deviations, the inverse tanh of partial correlations, and the links of the family's
    parameters. The priors' auxiliary variables are conjugate, so their best posteriors integrate them out.
    """
    rows = model.kept_rows()
    by_place, observe = (
        dict(enumerate(rows.rows)),
        partial(observations, model.design, model.family, take(rows, slice(1))),
    )
    eta, given = draws.predictor(MEAN, by_place[MEAN]), draws.given(by_place, rows.known)
    found = frequencies(rows) @ model.family.log_density(rows.response[:, None], eta, given)
    compiled = CompiledModel(
        model.design, model.data_summary, observe, model.family, model.prior_spec, model.method
    )
    priors = Graph(each for each in compiled.graph.fragments if each not in compiled.likelihoods)
    layout, parameters = compiled.node.layout, parameters_of(priors)
    auxiliary = [node for node in priors.nodes if node is not compiled.node and node not in parameters]
    zeros, root = CrossProducts.zeros(layout), np.zeros((layout.n_root,) * 2)
    for k, pick in enumerate(draws.picks):
        point = np.zeros(layout.size)
        point[: layout.n_shared] = draws.shared[:, k] - compiled.centre
        for factor, effects in enumerate(draws.effects):
            layout.effects(point, factor)[:] = effects[..., k]
        gaussian = StructuredGaussian(
            layout, point, root, zeros.blocks, zeros.borders, (root,) * len(layout.chains)
        )
        q = {
            node: node.pinned(_coordinates(model.posterior.hyperparameters[node.name][pick]))
            for node in parameters
        }
        found[k] += priors.sweep(auxiliary, {**q, compiled.node: _PointMass(gaussian)}, {}).bound
    return found


class _PointMass(Normal):
    entropy = 0.0


def _coordinates(value: Array) -> Array:
    return coordinates_of(value) if value.ndim else np.log([value])
