"""Whether the default prior of a variance or a family's parameter has decided its posterior.

The measure is that of power-scaling (Kallioinen, Paananen, Bürkner and Vehtari, 2023): as a prior's power
falls from 1, a quantity's mean moves at the rate of its posterior covariance with minus the log prior.
"""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.fragments.base import Posteriors
from spvmp.fragments.gaussian_penalization import GaussianPenalization
from spvmp.fragments.nodes import Positive, Variance

# In posterior standard deviations. A half-t prior that the data leave untouched scores about 0.9.
_MATERIAL_SHIFT = 0.6
# A smooth's variance that is known to within this, on the log scale, hardly matters to its curve.
_VAGUE_LOG_SD = 0.7
# A shape or df that is large only says that a simpler family would do. One this far down is in conflict.
_CONFLICT_SCORE = 2.5
# Effects keep this share of their prior variance, which has a standard deviation of this many units.
_UNINFORMED, _LARGE = 0.95, 0.5
# Evenly spaced draws are enough for a covariance.
_STRIDE = 4


@dataclass(frozen=True)
class HalfTDefault:
    """A covariance matrix on orthonormal columns is judged by its overall size, as if that were one sd."""

    node: Variance
    scale: float
    df: float
    smooth: bool = False

    def warning(self, draws: Array) -> str | None:
        variances = np.einsum("sii->si", draws[::_STRIDE])
        penalties = (self.df + 1) / 2 * np.log1p(variances / (self.df * self.scale**2))
        if penalties.std(axis=0).max() < _MATERIAL_SHIFT:  # which bounds the shift
            return None
        log_sds = np.log(variances) / 2
        vague = log_sds.std(axis=0) > _VAGUE_LOG_SD if self.smooth else True
        return warning(self.node.name) if (_is_moved(log_sds, penalties) & vague).any() else None


@dataclass(frozen=True)
class LogNormalDefault:
    node: Positive
    median: float
    sd: float

    def warning(self, draws: Array) -> str | None:
        scores = (np.log(draws[::_STRIDE]) - log(self.median)) / self.sd
        conflict = scores.mean() < -_CONFLICT_SCORE and _is_moved(scores, scores**2 / 2)
        return warning(self.node.name) if conflict else None


DefaultPrior = HalfTDefault | LogNormalDefault


def uninformed(penalization: GaussianPenalization, q: Posteriors, unit: float) -> bool:
    """Whether some effect may be large, and yet the rows tell next to nothing of it in any group."""
    precision, part = q[penalization.variance].mean_inverse, penalization.part
    left = q[penalization.coefficients].gaussian.run_moments(part, len(precision))[1] / penalization.n_blocks
    shares, directions = linalg.eigh(precision @ left @ precision, precision)
    return bool(((shares > _UNINFORMED) & (np.linalg.norm(directions, axis=0) > _LARGE * unit)).any())


def _is_moved(values: Array, penalties: Array) -> Array:
    covariances = ((values - values.mean(axis=0)) * penalties).mean(axis=0)
    return np.abs(covariances) > _MATERIAL_SHIFT * values.std(axis=0)


def warning(name: str) -> str:
    return (
        f"The default prior has moved or narrowed {name}: the data say little about it, or favour values "
        "that the prior makes unlikely. Look for very few groups, a term that repeats another or a "
        "long-tailed predictor, or state what is plausible with spvmp.Priors."
    )
