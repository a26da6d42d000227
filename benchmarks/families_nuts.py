"""Sample one model by NUTS, for families.py: python families_nuts.py MODEL.pickle DRAWS.npz

It needs numpyro, and nothing of spvmp. The model holds each predictor's dense design matrix and the
runs of columns that share a standard deviation. Other columns and those deviations have flat priors.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

WARM_UP, DRAWS = 2000, 20_000
LIKELIHOODS = {
    "negative_binomial": lambda eta, shape: dist.NegativeBinomial2(jnp.exp(eta), shape),
    "student_t": lambda eta, sigma, df: dist.StudentT(df, eta, sigma),
    "gamma": lambda eta, shape: dist.Gamma(shape, shape * jnp.exp(-eta)),
    "gaussian": lambda eta, sigma: dist.Normal(eta, sigma),
}


def predictor(name, matrix, n_fixed, runs):
    flat = dist.ImproperUniform(dist.constraints.real, (), (n_fixed,))
    theta = jnp.zeros(matrix.shape[1]).at[:n_fixed].set(numpyro.sample(f"{name} fixed", flat))
    for run, columns in runs.items():
        sd = numpyro.sample(run, dist.ImproperUniform(dist.constraints.positive, (), ()))
        theta = theta.at[columns].set(sd * numpyro.sample(f"{run} z", dist.Normal().expand([len(columns)])))
    return matrix @ numpyro.deterministic(name, theta)


def main(source, target):
    numpyro.enable_x64()
    with open(source, "rb") as file:
        family, response, predictors, priors = pickle.load(file)

    def model():
        eta, *log_sigma = (predictor(name, *parts) for name, parts in predictors.items())
        given = {
            name: numpyro.sample(name, dist.LogNormal(np.log(m), sd)) for name, (m, sd) in priors.items()
        }
        given |= {"sigma": jnp.exp(log_sigma[0])} if log_sigma else {}
        numpyro.sample("y", LIKELIHOODS[family](eta, **given), obs=response)

    kernel = NUTS(model, target_accept_prob=0.9, dense_mass=True)
    sampler = MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = {name: np.asarray(each) for name, each in sampler.get_samples().items()}
    least_size = min(effective_sample_size(each[None]).min() for each in draws.values())
    divergences = int(sampler.get_extra_fields()["diverging"].sum())
    np.savez(target, least_size=least_size, divergences=divergences, **draws)


if __name__ == "__main__":
    main(*sys.argv[1:])
