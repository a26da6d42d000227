"""Where is the integrated method weakest? python benchmarks/hard_posteriors.py [--sample] [CASE ...]

Simulated binary and count data that say little about each effect are fitted with the default priors,
and scored against NUTS by the share of probability that both put in the same bins. The sampler's
quantiles are kept in hard_posteriors.json; --sample makes them afresh, and needs NumPyro.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spvmp
from spvmp.compiler.model import compile_model
from spvmp.compiler.prior_fragments import FIXED_SCALE, SD_SCALE
from spvmp.design import learn
from spvmp.families import resolve

REFERENCE = Path(__file__).with_suffix(".json")
LEVELS = np.array([0.025, *np.arange(1, 10) / 10, 0.975])

# name: (family, formula, rows, intercept, slope, rows in a group of a, sd of a, b and a's slopes)
CASES = {
    "40 rows": ("logistic", "y ~ x + f", 40, -0.5, 1.5, 1, (0, 0, 0)),
    "rare events": ("logistic", "y ~ x + f", 600, -4.5, 0.7, 1, (0, 0, 0)),
    "separation": ("logistic", "y ~ x + f", 40, 0, 30, 1, (0, 0, 0)),
    "pairs": ("logistic", "y ~ x + f + (1 | a)", 300, -0.5, 0.7, 2, (2, 0, 0)),
    "slopes": ("logistic", "y ~ x + f + (1 + x | a)", 500, -0.5, 0.7, 5, (1.5, 0, 1)),
    "crossed": ("logistic", "y ~ x + f + (1 | a) + (1 | b)", 360, 0, 0.7, 6, (1.2, 1.2, 0)),
    "nested": ("logistic", "y ~ x + f + (1 | b/a)", 480, -0.5, 0.7, 2, (1, 2, 0)),
    "sparse counts": ("poisson", "y ~ x + f + (1 | a) + (1 | b)", 300, -2, 0.5, 3, (1.2, 0.8, 0)),
}


def simulate(name):
    family, formula, n, intercept, slope, size, (sd_a, sd_b, sd_slope) = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    a = np.arange(n) // size
    b = a // 3 if "/" in formula else rng.permutation(n) // 7
    x, f, (u, v, w) = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=(3, n))
    eta = intercept + (slope + sd_slope * w[a]) * x + 0.5 * f + sd_a * u[a] + sd_b * v[b]
    rows = pd.DataFrame({"y": resolve(family).draw(rng, eta, {}), "x": x, "f": f, "a": a, "b": b})
    return formula, rows, family


def sample(name):
    """Quantiles of the same parameters under the same priors, by NUTS."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    formula, rows, family = simulate(name)
    design, training = learn([formula], rows, weights=None, family=resolve(family), functions={})
    predictor, matrix, y = design.predictors[0], training.rows[0].matrix, training.response
    fixed = np.einsum("ij,ijk->ik", matrix.values, predictor.transform[matrix.columns])
    scaling = compile_model(
        design, training, resolve(family), spvmp.Priors(), "integrated"
    ).prior_spec.scales[0]
    centre = scaling.centre * predictor.constant

    def covariance_root(group, width):
        if width == 1:
            return jnp.abs(
                numpyro.sample(f"sd {group}", dist.FoldedDistribution(dist.StudentT(2, 0, SD_SCALE)))
            )[None, None]
        # Huang-Wand with one degree of freedom, by Bartlett's decomposition.
        scales = SD_SCALE * numpyro.sample(f"scales {group}", dist.HalfNormal(jnp.ones(2)))
        chi = numpyro.sample(f"chi {group}", dist.Chi2(jnp.array([2.0, 1.0]))) ** 0.5
        bartlett = jnp.diag(chi).at[1, 0].set(numpyro.sample(f"tie {group}", dist.Normal()))
        return scales[:, None] * jnp.linalg.inv(bartlett).T

    def joint():
        theta = numpyro.sample("theta", dist.Normal(centre, FIXED_SCALE))
        numpyro.deterministic("fixed", predictor.fixed_map @ theta)
        eta = fixed @ theta
        for factor, part in zip(predictor.factors, matrix.groups, strict=True):
            root = covariance_root(factor.name, factor.width)
            scores = numpyro.sample(
                f"u {factor.name}", dist.Normal(jnp.zeros((factor.n_groups, factor.width)))
            )
            eta += ((scores @ root.T)[part.codes] * part.values).sum(axis=1)
            numpyro.deterministic(factor.name, jnp.linalg.norm(factor.blocks[0].to_user @ root, axis=1))
        binary = CASES[name][0] == "logistic"
        numpyro.sample("y", dist.Bernoulli(logits=eta) if binary else dist.Poisson(jnp.exp(eta)), obs=y)

    kernel = numpyro.infer.NUTS(joint, target_accept_prob=0.9)
    chain = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=30_000, progress_bar=False)
    chain.run(jax.random.key(0))
    samples = chain.get_samples()
    draws = dict(zip(predictor.fixed_names, samples["fixed"].T, strict=True))
    for factor in predictor.factors:
        names = [f"sd({effect} | {factor.name})" for effect in factor.blocks[0].names]
        draws |= dict(zip(names, samples[factor.name].T, strict=True))
    return {parameter: np.quantile(values, LEVELS).round(5).tolist() for parameter, values in draws.items()}


def report(name, reference, method):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        draws = spvmp.fit(*simulate(name), method=method).draws(40_000, seed=0)
    print(name, "(warned)" * bool(heard))
    for parameter, quantiles in reference.items():
        seen = np.bincount(np.searchsorted(quantiles, draws[parameter]), minlength=len(LEVELS) + 1) / len(
            draws
        )
        score = 100 * np.minimum(np.diff([0, *LEVELS, 1]), seen).sum()
        ours, theirs = draws[parameter].quantile([0.025, 0.5, 0.975]), np.take(quantiles, [0, 5, -1])
        print(
            f"  {parameter:22}{score:5.1f}   ours {ours.to_numpy().round(2)}   NUTS {theirs.round(2)}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sample", action="store_true")
    parser.add_argument("--method", default="integrated")
    options = parser.parse_args()
    references = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else {}
    for name in options.cases:
        if options.sample:
            references[name] = sample(name)
            REFERENCE.write_text(json.dumps(references) + "\n")
        report(name, references[name], options.method)


if __name__ == "__main__":
    main()
