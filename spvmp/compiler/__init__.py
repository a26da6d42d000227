"""Terms, a family and priors become a factor graph. Only this layer knows both terms and fragments."""

from spvmp.compiler.census import Census
from spvmp.compiler.drift import Anchor
from spvmp.compiler.memory import ExactEvidence, Footing, FrozenEvidence, Memory
from spvmp.compiler.model import CompiledModel, compile_model, compile_rows
from spvmp.compiler.posterior import GroupVariance, Posterior, PredictorPosterior
from spvmp.compiler.priors import Priors
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.compiler.scaling import ResponseMoments, Scaling
from spvmp.compiler.updating import compile_update
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.inverse_wishart import VarianceMessage
from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.distributions.normal import NormalMessage
from spvmp.fragments.check_loss import CheckLoss
from spvmp.fragments.families import FAMILIES
from spvmp.fragments.gaussian_likelihood import GaussianSums
from spvmp.linalg.borders import DenseBorder, SparseBorder
from spvmp.linalg.gaussian import Gaussian
from spvmp.linalg.layout import Layout, Level
from spvmp.linalg.planning import Links
from spvmp.linalg.quadratic import CrossProducts
from spvmp.linalg.sparse_rows import GroupRows

__all__ = ["STATE", "CompiledModel", "compile_model", "compile_rows", "compile_update"]

# The records that a saved fit may hold.
STATE: tuple[type, ...] = (
    *(Posterior, PredictorPosterior, GroupVariance, Priors),
    *(Gaussian, Layout, Level, DenseBorder, SparseBorder),
    *(Memory, Anchor, Footing, Scaling, Census, Links, ResponseMoments),
    *(
        ExactEvidence,
        GaussianSums,
        CrossProducts,
        FrozenEvidence,
        NormalMessage,
        LogNormalMessage,
        VarianceMessage,
    ),
    *(*FAMILIES, Empirical, CheckLoss, PseudoObservations, GroupRows),
)
