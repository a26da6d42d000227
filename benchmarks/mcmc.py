"""Times the three small models against NUTS, as Wand (2017) does: python benchmarks/mcmc.py

Needs NumPyro. The sampler has one chain of 1,000 warm-up and 1,000 kept draws on the same basis and
priors, and its time leaves out compilation.
"""

import time
from functools import partial

import jax
import numpy as np
import numpyro
from numpyro import distributions as dist
from workloads import WORKLOADS

import spvmp
from spvmp.compiler.prior_fragments import FIXED_SCALE, SMOOTH_SCALE
from spvmp.design import learn
from spvmp.families import resolve

RESPONSES = {
    "logistic": lambda eta: dist.Bernoulli(logits=eta),
    "probit": lambda eta: dist.Bernoulli(jax.scipy.special.ndtr(eta)),
    "poisson": lambda eta: dist.Poisson(jax.numpy.exp(eta)),
}


def sampler(formula, data, family):
    design, training = learn([formula], data, weights=None, family=resolve(family), functions={})
    predictor, matrix = design.predictors[0], training.rows[0].matrix
    columns = np.einsum("ij,ijk->ik", matrix.values, predictor.transform[matrix.columns])
    fixed, spline = np.split(columns, [predictor.n_fixed], axis=1)

    def joint():
        sd = numpyro.sample("sd", dist.FoldedDistribution(dist.StudentT(2, 0, SMOOTH_SCALE)))
        beta = numpyro.sample("beta", dist.Normal(np.zeros(fixed.shape[1]), FIXED_SCALE))
        scores = numpyro.sample("scores", dist.Normal(np.zeros(spline.shape[1])))
        numpyro.sample("y", RESPONSES[family](fixed @ beta + sd * spline @ scores), obs=training.response)

    @jax.jit
    def run():
        chain = numpyro.infer.MCMC(
            numpyro.infer.NUTS(joint), num_warmup=1000, num_samples=1000, progress_bar=False
        )
        chain.run(jax.random.key(0))
        return chain.get_samples()

    return lambda: jax.block_until_ready(run())


def seconds(action, repeats):
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return np.median(times[1:])


if __name__ == "__main__":
    numpyro.enable_x64()
    for name in "small_logistic", "small_probit", "small_poisson":
        formula, family, make = WORKLOADS[name]
        data = make()
        ours, theirs = (
            seconds(partial(spvmp.fit, formula, data, family), 9),
            seconds(sampler(formula, data, family), 1),
        )
        print(f"{name:16}{ours:.3f} s, NUTS {theirs:.1f} s: {theirs / ours:.0f} times as fast", flush=True)
