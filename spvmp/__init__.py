"""Bayesian semiparametric regression by variational message passing.

>>> import spvmp
>>> fit = spvmp.fit("Reaction ~ s(Days) + (1 | Subject)", spvmp.datasets.load("sleepstudy"))
>>> list(fit.parameters().index)
['Intercept', 'sd(Intercept | Subject)', 'sigma']
"""

from spvmp import datasets, toolkit
from spvmp.api.fit import Fit
from spvmp.api.functions import compare, fit, load, model
from spvmp.api.model import Model
from spvmp.api.plot_methods import plot_compare, plot_graph
from spvmp.compiler.priors import Priors
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.families.log_density import LogDensity
from spvmp.fragments.likelihoods.quantile import Quantile

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "LogDensity",
    "Model",
    "Priors",
    "Quantile",
    "SpvmpError",
    "SpvmpWarning",
    "compare",
    "datasets",
    "fit",
    "load",
    "model",
    "plot_compare",
    "plot_graph",
    "toolkit",
]
