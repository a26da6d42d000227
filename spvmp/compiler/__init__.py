"""Terms, a family and priors become a factor graph. Only this layer knows both terms and fragments."""

from spvmp.compiler.model import CompiledModel, compile_model
from spvmp.compiler.posterior import GroupVariance, Posterior, PredictorPosterior
from spvmp.compiler.priors import Priors
from spvmp.fragments.families import FAMILIES
from spvmp.linalg.borders import DenseBorder, SparseBorder
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout, Level

__all__ = ["STATE", "CompiledModel", "compile_model"]

# The records that a saved fit may hold.
STATE: tuple[type, ...] = (
    *(Posterior, PredictorPosterior, GroupVariance, Priors),
    *(Gaussian, Layout, Level, DenseBorder, SparseBorder),
    *FAMILIES,
)
