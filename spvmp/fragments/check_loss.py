"""The working log-likelihood of a quantile: -ρ(y - η) / s, with the check loss ρ(r) = r (p - [r < 0]).

Its slope in η is ψ / s, where ψ = p - [y < η]. With f the density of y at the quantile, its curvature
is f / s on average, so s = Var ψ / f makes the posterior variance the sandwich variance Var ψ / f².

The average curvature stands for each row's own, which is zero except at the corner of ρ. Otherwise
the posterior would balloon, and drift outward, wherever the curve happens to pass near no row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI
from spvmp.fragments.quadrature import Expected

# A normal rounds the corner. Its variance is this share of η's: enough to converge, too little to bias.
_BLUR_SHARE = 0.3
_LEAST_BLUR = 1e-6


@dataclass(frozen=True)
class CheckLoss:
    """`level` is the p in ρ, `noise` is Var ψ, and `density` is f where the spread σ is 1."""

    level: float = 0.5
    noise: float = 0.25
    density: float = 0.4

    def curvature(self, sigma: Array) -> Array:
        return (self.density / sigma) ** 2 / self.noise

    def scale(self, sigma: Array) -> Array:
        return self.noise * sigma / self.density

    def expectations(self, y: Array, mean: Array, variance: Array, sigma: Array, usual: Array) -> Expected:
        """`usual` is the variance of η that sets the blur. It stays fixed while a fit climbs."""
        blur, scale = np.sqrt(_BLUR_SHARE * usual) + _LEAST_BLUR * sigma, self.scale(sigma)
        z = (y - mean) / blur
        slope, w = (self.level - ndtr(-z)) / scale, np.broadcast_to(self.curvature(sigma), z.shape)
        loss = blur * (z * slope + np.exp(-(z * z + LOG_2PI) / 2) / scale)
        return Expected(-loss - w * variance / 2, slope, w)
