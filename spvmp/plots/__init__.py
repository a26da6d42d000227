"""Figures, each drawn from a table that users can have too. Importing this loads matplotlib."""

from spvmp.plots.averages import plot_comparisons, plot_means, plot_parameters
from spvmp.plots.curves import plot_contrast, plot_curve
from spvmp.plots.diagnostics import plot_diagnostics
from spvmp.plots.factor_graph import plot_graph
from spvmp.plots.groups import plot_group_curves, plot_groups
from spvmp.plots.posterior import plot_compare, plot_elbo, plot_posterior
from spvmp.plots.predictive import plot_predictive
from spvmp.plots.terms import plot_terms

__all__ = [
    "plot_compare",
    "plot_comparisons",
    "plot_contrast",
    "plot_curve",
    "plot_diagnostics",
    "plot_elbo",
    "plot_graph",
    "plot_group_curves",
    "plot_groups",
    "plot_means",
    "plot_parameters",
    "plot_posterior",
    "plot_predictive",
    "plot_terms",
]
