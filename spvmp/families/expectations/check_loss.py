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

# A normal rounds the corner. Its variance is this share of η's: enough to converge, too little to bias.
_BLUR_SHARE = 0.3
_LEAST_BLUR = 1e-6
_FAR = 7.0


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

    def blur(self, variance: Array, sigma: Array) -> Array:
        """The standard deviation of the normal that rounds the corner, for η of about this variance."""
        return np.sqrt(_BLUR_SHARE * variance) + _LEAST_BLUR * sigma

    def terms(self, residuals: Array, blur: Array, scale: Array) -> tuple[Array, Array]:
        """The rounded log-likelihood, and its slope in η."""
        z = residuals / blur
        # Most rows are far from the corner, where the normal's costly functions are 0 or 1.
        below, height, near = 1.0 * (z < 0), np.zeros(z.shape), np.nonzero(np.abs(z) < _FAR)
        below[near], height[near] = ndtr(-z[near]), np.exp(-(z[near] ** 2 + LOG_2PI) / 2)
        psi = self.level - below
        return -(residuals * psi + blur * height) / scale, psi / scale
