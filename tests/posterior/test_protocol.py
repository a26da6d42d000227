"""The results ask nothing of a posterior beyond its protocol, and the protocol's answers agree."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from samples import assert_agree, fit, sample
from scipy import stats

import spvmp
from spvmp.posterior.density import log_joint
from spvmp.posterior.draws import model_draws
from spvmp.posterior.marginals import NormalMixture, draw_summaries
from spvmp.posterior.protocol import Draws
from spvmp.posterior.scenarios import across_components

DATA, COUNT = sample(), 8000


@dataclass
class Values:
    values: np.ndarray

    def moments(self):
        return self.values.mean(axis=1), self.values.var(axis=1)

    def shifted(self, offsets):
        return Values(self.values + np.reshape(offsets, (-1, 1)))

    def summaries(self, level, function=None):
        return draw_summaries((function or np.asarray)(self.values), level)


class Sample:
    """A posterior that is nothing but draws."""

    def __init__(self, model):
        groups = [np.arange(count) for count, _ in model.stacking.shapes]
        chunks = list(model.posterior.draws(COUNT, np.random.default_rng(0), groups))
        picks = np.concatenate([each.picks for each in chunks])
        self.hyperparameters = {name: each[picks] for name, each in model.posterior.hyperparameters.items()}
        self.shared, self.transform = np.hstack([each.shared for each in chunks]), model.stacking.transform
        self.effects = [
            np.concatenate(parts, axis=2) for parts in zip(*(each.effects for each in chunks), strict=True)
        ]

    def marginal(self, rows):
        values = rows.shared_columns(self.transform @ self.shared)
        for part, effects in zip(rows.groups, self.effects, strict=True):
            values += np.einsum(
                "iq,iqs->is", part.values * (part.codes >= 0)[:, None], effects[part.codes.clip(0)]
            )
        return Values(values)

    def mean(self, rows):
        return self.marginal(rows).moments()[0]

    def combinations(self, shared, effects=None):
        return Values(
            sum((np.tensordot(each, self.effects[k]) for k, each in effects.items()), shared @ self.shared)
        )

    def scenarios(self, along, cuts, pooled):
        return across_components(np.full(COUNT, 1 / COUNT), np.arange(COUNT), along, min(cuts, 8))

    def within(self, cases, rows):
        values = self.marginal(rows).values.T
        return cases.regroup(NormalMixture(np.full(COUNT, 1 / COUNT), values, 0 * values))

    def draws(self, count, rng, groups):
        picks = rng.integers(COUNT, size=count)
        effects = tuple(each[codes][..., picks] for each, codes in zip(self.effects, groups, strict=True))
        yield Draws(np.arange(count), picks, self.shared[:, picks], tuple(groups), effects)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (["y ~ s(x, k=8) + f + (z | g)", "sigma ~ z + (1 | day)"], "gaussian"),
        ("count ~ s(x, k=8) + f + (1 | g/h)", "poisson"),
    ],
)
def test_draws_serve_every_result(formula, family):
    mixture = fit(formula, DATA, family)
    drawn = spvmp.Fit(replace(mixture._model, posterior=Sample(mixture._model)))
    new = DATA[:6].assign(g=[0, 1, 2, 3, 4, 99])
    for ask in (
        lambda each: each.parameters()[:3],
        lambda each: each.group_effects("g"),
        lambda each: each.predict(new, scale="link"),
        lambda each: each.predict(new[:5], interval="prediction"),
        lambda each: each.curve("x", points=5, simultaneous=True, scale="link"),
        lambda each: each.contrast("x", {"f": ("a", "b")}, points=2, scale="link"),
        lambda each: each.marginal_means("f", scale="link"),
        lambda each: each.comparisons("f", over="grid", simultaneous=True),
        lambda each: each.variance_explained(),
    ):
        assert_agree(ask(mixture), ask(drawn), 0.06)
    assert (drawn.loo()["elpd"] - mixture.loo()["elpd"]).abs().median() < 0.02
    assert drawn.predict_draws(new, 7).shape == (7, 6)
    assert "Parameter" in str(drawn.summary())

    rng, sample = np.random.default_rng(1), drawn._model.posterior
    shared = rng.normal(size=(3, len(sample.shared))) * 1e-3
    effects = {k: rng.normal(size=(3, *each.shape[:2])) for k, each in enumerate(sample.effects)}
    exact, found = (
        each.combinations(shared, effects).moments() for each in (mixture._model.posterior, sample)
    )
    np.testing.assert_allclose((exact[0] - found[0]) / np.sqrt(exact[1]), 0, atol=0.05)
    np.testing.assert_allclose(exact[1], found[1], rtol=0.07)


def test_the_joint_density_is_the_product_of_the_models_factors():
    priors = spvmp.Priors(
        normal={"Intercept": (1, 2)}, half_t={"sigma": (1.5, 3), "sd(Intercept | g)": (0.5, 4)}
    )
    model = fit("y ~ (1 | g)", DATA, priors=priors)._model
    draws = next(model_draws(model, 200, np.random.default_rng(0), {0: model.training.rows[0]}))
    mean, effects = (model.design.predictors[0].fixed_map @ draws.shared)[0], draws.effects[0][:, 0]
    between, sigma = (model.scalars[name][draws.picks] for name in ("sd(Intercept | g)", "sigma"))
    wanted = stats.norm.logpdf(DATA.y.values[:, None], mean + effects[DATA.g], sigma).sum(axis=0)
    wanted += stats.norm.logpdf(effects, 0, between).sum(axis=0) + stats.norm.logpdf(mean, 1, 2)
    wanted += np.log(
        2 * sigma * stats.t.pdf(sigma, 3, 0, 1.5) * 2 * between * stats.t.pdf(between, 4, 0, 0.5)
    )
    np.testing.assert_allclose(log_joint(model, draws), wanted, rtol=1e-8)
