"""An updated fit against one fit to all the rows."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import spvmp
from spvmp import SpvmpError, SpvmpWarning
from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.model import CompiledModel, observations
from spvmp.posterior import fitting

pytestmark = pytest.mark.filterwarnings("error:The update")

CURVE = "z + s(x, k=10, range=(0, 1))"


@pytest.fixture(scope="module")
def first(rows):
    return spvmp.fit(f"y ~ f + {CURVE} + (1 | g)", rows[rows.g < 10])


@pytest.fixture(scope="module")
def later(rows):
    return rows[rows.g >= 10]


@pytest.fixture(scope="module")
def updated(first, later):
    return first.update(later)


def at_once(fit, data):
    """The posterior from one pass over all the rows, on the basis and priors that a fit has."""
    model = fit._model
    training = model.design.observe(data)
    summary, observe = (
        DataSummary.of(training, model.design, model.family),
        partial(observations, model.design, model.family, training),
    )
    return fitting.run(
        CompiledModel(model.design, summary, observe, model.family, model.prior_spec, model.method)
    )[0]


@pytest.mark.parametrize(
    ("groups", "early"),
    [
        ("(1 + z | g)", "g < 10"),
        ("(1 | g) + (1 | h)", "g < 4"),  # the other factor becomes the larger
        ("(1 | g) + (1 | h)", "g % 8 == h"),  # nested at first, and then crossed
        ("(1 | h/f)", "h < 3"),
    ],
)
def test_a_gaussian_update_is_exact(rows, groups, early):
    chosen = rows.eval(early)
    rest = rows[~chosen]
    fit = spvmp.fit(f"y ~ {CURVE} + {groups}", rows[chosen], method="mean_field")
    fit = fit.update(rest[:1]).update(rest[1:500]).update(rest[500:])
    found, wanted = fit._model, at_once(fit, rows)
    assert fit.n_obs == len(rows)
    assert found.elbo[-1] == pytest.approx(wanted.elbo[-1], abs=1e-6)
    means = (each.posterior.components[0].mean for each in (found, wanted))
    np.testing.assert_allclose(*means, atol=1e-5)


def test_it_agrees_with_an_ordinary_fit(rows, updated, gap):
    assert gap(updated, spvmp.fit(updated.formula, rows)) < 0.15
    assert len(updated.group_effects()) == 30
    assert updated.curve("x", by="g", points=2)["g"].nunique() == 30


@pytest.mark.parametrize("terms", [CURVE, "x + s(x, k=8, range=(0, 1))", "f + s(x, by=f, k=8, range=(0, 1))"])
def test_coefficients_mean_what_they_would_in_one_fit(rows, terms):
    early = np.random.default_rng(0).uniform(size=len(rows)) < 0.6 - 0.5 * rows.x
    fit = spvmp.fit(f"y ~ {terms}", rows[early]).update(rows[~early])
    found, wanted = fit.parameters(), spvmp.fit(fit.formula, rows).parameters()
    assert ((found["mean"] - wanted["mean"]).abs() < 0.1 * wanted["sd"]).all()


@pytest.mark.parametrize("early", ["g < 10", "index < 800"], ids=["new groups", "old groups"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("success", "logistic"),
        ("success", "probit"),
        ("events", "poisson"),
        ("clumps", "negative_binomial"),
        ("size", "gamma"),
    ],
)
def test_other_families_stay_within_half_a_standard_deviation(rows, gap, response, family, early):
    formula, chosen = f"{response} ~ {CURVE} + (1 | g)", rows.eval(early)
    fit = spvmp.fit(formula, rows[chosen], family).update(rows[~chosen])
    assert fit.converged
    assert gap(fit, spvmp.fit(formula, rows, family), fixed_only=True) < 0.5


@pytest.mark.parametrize(
    ("family", "early"),
    [
        ("logistic", "few < 133"),
        ("logistic", "index < 800"),
        ("logistic", "visit == 0"),
        ("probit", "visit < 2"),
    ],
)
def test_small_binary_groups(rows, gap, family, early):
    formula = f"scarce ~ {CURVE} + (1 | few)"
    chosen = rows.assign(visit=rows.groupby("few").cumcount()).eval(early)
    fit = spvmp.fit(formula, rows[chosen], family).update(rows[~chosen])
    assert gap(fit, spvmp.fit(formula, rows, family), fixed_only=True) < 0.5


def test_pooled_rows_change_nothing_until_the_posterior_moves(rows, gap):
    formula, options = "cbind(scarce, 1 - scarce + success) ~ z + offset(x + 2) + (1 | few)", {"weights": "w"}
    full = spvmp.fit(formula, rows[:1000], "logistic", **options)
    fit = spvmp.fit(formula, rows[:999], "logistic", **options).update(rows[999:1000])
    assert gap(fit, full, fixed_only=True) < 0.1
    assert fit.elbo[-1] == pytest.approx(full.elbo[-1], abs=0.5)


@pytest.mark.parametrize(
    ("family", "groups"),
    [
        ("logistic", "(1 | g)"),
        ("logistic", "(1 | g) + (1 | top)"),
        ("poisson", "(1 | g)"),
        ("logistic", "(1 | g) + (1 | h)"),
    ],
)
@pytest.mark.parametrize("early", ["visit < 2", "visit < 3", "g < 70", "coin < 0.33"])
def test_small_and_very_unequal_groups_are_close_or_warned_of(family, groups, early):
    rng, (g, visit) = np.random.default_rng(3), np.divmod(np.arange(1400), 7)
    eta = -1 - 0.3 * visit + rng.normal(0, 3, 200)[g] + rng.normal(size=25)[g // 8]
    y = rng.binomial(1, 1 / (1 + np.exp(-eta))) if family == "logistic" else rng.poisson(np.exp(eta / 3))
    data = pd.DataFrame({"y": y, "g": g, "visit": visit, "top": g // 8, "h": rng.integers(9, size=1400)})
    chosen, formula = data.assign(coin=rng.uniform(size=1400)).eval(early), f"y ~ visit + {groups}"
    options = {"family": family, "method": "integrated" if groups == "(1 | g)" else "mean_field"}
    with warnings.catch_warnings(action="ignore"):
        fit = spvmp.fit(formula, data[chosen], **options).update(data[~chosen])
    found, wanted = fit.parameters(), spvmp.fit(formula, data, **options).parameters()
    errors = ((found["mean"] - wanted["mean"]) / wanted["sd"]).abs()
    errors = (
        errors if groups == "(1 | g)" else errors[:2]
    )  # mean field's sds of variances are too small a yardstick
    assert errors.max() < 0.5 or "Warning: The update" in str(fit.summary())
    if early == "g < 70" and "h" not in groups:
        assert errors.max() < 0.25


def test_forgotten_weights_are_warned_of(rows):
    first = spvmp.fit("y ~ z", rows[:200], weights=np.tile([1, 3], 100))
    with pytest.warns(SpvmpWarning, match="these have no weights"):
        first.update(rows[200:300])
    with pytest.warns(SpvmpWarning, match="these have no weights"):
        spvmp.fit("y ~ z", rows[:200]).update(rows[200:300], weights="w").update(rows[300:400])
    assert "Warning" not in str(first.update(rows[200:300], weights=np.ones(100)).summary())


def test_rows_unlike_the_earlier_ones_bring_a_warning_that_stays(rows):
    early = (rows.index < 1200) & ((rows.success == 0) | (rows.index < 200))
    first = spvmp.fit("success ~ z", rows[early], "logistic")
    with pytest.warns(SpvmpWarning, match="moved the fit far"):
        fit = first.update(rows[~early][1:])
    with pytest.warns(SpvmpWarning, match="moved the fit far"):
        fit.update(rows[~early][:1])


def test_separated_first_rows_bring_a_warning(rows):
    with pytest.warns(SpvmpWarning, match="Separation"):
        first = spvmp.fit("events ~ f", rows[(rows.f != "c") | (rows.events == 0)][:200], "poisson")
    with pytest.warns(SpvmpWarning, match="The update") as caught:
        first.update(rows)
    assert any("were separated" in str(each.message) for each in caught)


def test_a_vague_family_parameter_brings_a_warning(rows):
    with pytest.warns(SpvmpWarning, match="misstate df"):
        fit = spvmp.fit("y ~ z", rows[:800], "student_t").update(rows[800:])
    found, wanted = (each.parameters()[:2] for each in (fit, spvmp.fit("y ~ z", rows, "student_t")))
    assert ((found["mean"] - wanted["mean"]).abs() < 0.5 * wanted["sd"]).all()


def test_a_formula_for_sigma(rows, gap):
    formulas = [f"y ~ {CURVE} + (1 | g)", "sigma ~ z"]
    fit = spvmp.fit(formulas, rows[:800]).update(rows[800:])
    assert gap(fit, spvmp.fit(formulas, rows), fixed_only=True) < 0.5


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ z + (1 | g) + (1 | h)", "gaussian"),
        ("clumps ~ z", "negative_binomial"),
        ("scarce ~ z + (1 | few)", "logistic"),
    ],
)
def test_it_works_after_saving_and_pickling(rows, formula, family, tmp_path):
    fit = spvmp.fit(formula, rows[rows.g < 10], family)
    for batch in rows[rows.g.between(10, 19)], rows[rows.g >= 20]:
        fit.save(tmp_path / "fit.spvmp")
        copies = spvmp.load(tmp_path / "fit.spvmp"), pickle.loads(pickle.dumps(fit))
        fit = fit.update(batch)
        for copy in copies:
            pd.testing.assert_frame_equal(copy.update(batch).parameters(), fit.parameters())


@pytest.mark.filterwarnings("ignore:The residuals")
def test_it_does_not_grow_with_the_rows(updated, rows):
    assert len(pickle.dumps(updated.update(pd.concat([rows] * 10))._model.past)) < 1.01 * len(
        pickle.dumps(updated._model.past)
    )


def test_weights_count_rows(first, later, rows, gap):
    repeated = first.update(later.loc[later.index.repeat(later.w)])
    assert gap(first.update(later, weights="w"), repeated) < 1e-4
    weighted = spvmp.fit("y ~ z", rows[:100], weights="w")
    assert gap(weighted.update(later), weighted.update(later, weights=later.w.to_numpy())) == 0


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda rows: rows.assign(f="d"), "'d'"),
        (lambda rows: rows.assign(g=rows.g.astype(str)), "text"),
        (lambda rows: rows.drop(columns="y"), "no column 'y'"),
        (lambda rows: rows.assign(z=np.inf), "infinite"),
        (lambda rows: rows[:0], "no rows"),
    ],
)
def test_a_refused_batch_leaves_the_fit_whole(first, later, updated, spoil, complaint):
    with pytest.raises(SpvmpError, match=complaint):
        first.update(spoil(later))
    assert len(first.group_effects()) == 10
    pd.testing.assert_frame_equal(first.update(later).parameters(), updated.parameters())


def test_a_response_outside_the_family_and_a_quantile_are_refused(rows):
    with pytest.raises(SpvmpError, match="whole number"):
        spvmp.fit("events ~ z", rows[:99], "poisson").update(rows.assign(events=0.5))
    with pytest.raises(SpvmpError, match="cannot be updated"):
        spvmp.fit("y ~ z", rows[:300], spvmp.Quantile(0.5)).update(rows)


def test_rows_beyond_the_range_are_warned_of(first, later):
    with pytest.warns(SpvmpWarning, match="outside the range"):
        fit = first.update(later[:5].assign(x=1.01))
    assert fit._model.design.variables["x"].high == 1.01


def test_missing_values_are_counted(first, later):
    fit = first.update(later.assign(z=later.z.mask(later.g == 29)))
    assert f"{(later.g == 29).sum()} dropped" in str(fit.summary())


def test_no_method_uses_part_of_the_rows(updated, rows, later):
    assert updated.data is None
    for call in updated.predict, updated.residuals, updated.loo:
        with pytest.raises(SpvmpError, match="does not hold its rows"):
            call()
    for wrong in later, rows.assign(y=rows.y + 0.01):
        with pytest.raises(SpvmpError, match="These are not"):
            updated.loo(wrong)
    wanted = spvmp.fit(updated.formula, rows).loo()["elpd"].sum()
    assert updated.loo(rows)["elpd"].sum() == pytest.approx(wanted, abs=1)
