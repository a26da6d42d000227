"""Terms, a family and priors become a factor graph. Only this layer knows both terms and fragments."""

from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.model import CompiledModel, compile_model, compile_rows
from spvmp.compiler.posterior import GroupVariance, Posterior, PredictorPosterior
from spvmp.compiler.priors import Priors
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.compiler.scaling import ResponseMoments, Scaling
from spvmp.compiler.update_state import FrozenSites, PriorSpec, SufficientStatistics, UpdateState
from spvmp.distributions.empirical import Empirical
from spvmp.distributions.inverse_wishart import VarianceMessage
from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.distributions.normal import NormalMessage
from spvmp.families import FAMILIES
from spvmp.families.check_loss import CheckLoss
from spvmp.fragments.gaussian_likelihood import GaussianSums
from spvmp.linalg.arrowhead.borders import DenseBorder, SparseBorder
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout, Level
from spvmp.linalg.arrowhead.planning import Links
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.sparse.sparse_rows import GroupRows
from spvmp.online.compilation import compile_update

__all__ = ["STATE", "CompiledModel", "compile_model", "compile_rows", "compile_update"]

# The records that a saved fit may hold.
STATE: tuple[type, ...] = (
    *(Posterior, PredictorPosterior, GroupVariance, Priors),
    *(StructuredGaussian, Layout, Level, DenseBorder, SparseBorder),
    *(UpdateState, ExpansionPoint, PriorSpec, Scaling, DataSummary, Links, ResponseMoments),
    *(
        SufficientStatistics,
        GaussianSums,
        CrossProducts,
        FrozenSites,
        NormalMessage,
        LogNormalMessage,
        VarianceMessage,
    ),
    *(*FAMILIES, Empirical, CheckLoss, PseudoObservations, GroupRows),
)
