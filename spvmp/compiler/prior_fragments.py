"""From a choice of priors to their fragments."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from math import exp

import numpy as np
from scipy import linalg

from spvmp.arrays import Array
from spvmp.compiler.fixed_prior import FixedPrior
from spvmp.compiler.naming import prefix_of
from spvmp.compiler.prior_sensitivity import DefaultPrior, HalfTDefault, LogNormalDefault
from spvmp.compiler.priors import Priors
from spvmp.compiler.scaling import Scaling
from spvmp.design.records import EffectBlock, PredictorDesign
from spvmp.errors import SpvmpError
from spvmp.families import FamilyParameter
from spvmp.families.links import LOG
from spvmp.fragments.base import Factor
from spvmp.fragments.gaussian_prior import GaussianPrior
from spvmp.fragments.inverse_wishart_prior import InverseWishartPrior
from spvmp.fragments.iterated_inverse_g_wishart import IteratedInverseGWishart
from spvmp.fragments.log_normal_prior import LogNormalPrior
from spvmp.fragments.nodes import Coefficients, Positive, Variance
from spvmp.linalg.arrowhead.quadratic import Part

# The default priors' scales, in units of the predictor.
FIXED_SCALE, SD_SCALE, SMOOTH_SCALE = 5.0, 2.0, 10.0
_DIFFUSE_SCALE = 1e5
_DF = 2.0


@dataclass(frozen=True)
class PriorSpec:
    """The priors, with each predictor's scaling and the `fixed_map` through which its priors were stated."""

    priors: Priors
    scales: tuple[Scaling, ...]
    fixed_maps: tuple[Array, ...]
    widened: Array | None = None  # the root of the first predictor's default prior, if it was widened


class PriorBuilder:
    """Collects the priors' fragments, and a line that describes each."""

    def __init__(self, priors: Priors) -> None:
        self.priors, self.diffuse = priors, priors.base == "diffuse"
        self.fragments: list[Factor] = []
        self.lines: list[str] = []
        self.fixed_priors: dict[str, FixedPrior] = {}
        self.defaults: list[DefaultPrior] = []
        self._offered: dict[str, list[str]] = {"normal": [], "half_t": [], "log_normal": []}

    def fixed(
        self,
        node: Coefficients,
        predictor: PredictorDesign,
        scaling: Scaling,
        columns: slice,
        root: Array | None,
    ) -> None:
        """`root` is that of a default prior which an earlier fit has widened."""
        size, prefix = predictor.n_fixed, prefix_of(predictor)
        if size == 0:
            return
        scale = scaling.unit * (_DIFFUSE_SCALE if self.diffuse else FIXED_SCALE * scaling.reach)
        if self.diffuse:
            root = linalg.qr(predictor.standardised, mode="economic")[1] / scale
        basis = "standardised columns" if self.diffuse else "orthonormal columns, widened if it would matter"
        self.lines.append(f"{prefix}fixed effects ~ Normal(0, sd {scale:.3g}) on {basis}")
        chosen = self._chosen("normal", [prefix + name for name in predictor.fixed_names])
        self.lines += [
            f"{prefix}{predictor.fixed_names[k]} ~ Normal({m:g}, sd {s:g})" for k, (m, s) in chosen.items()
        ]
        rows, (means, sds) = predictor.fixed_map[list(chosen)], np.reshape(list(chosen.values()), (-1, 2)).T
        if predictor.constant is not None:
            means = means - scaling.centre * rows @ predictor.constant
        root = np.eye(size) / scale if root is None else root
        self.fixed_priors[predictor.name] = FixedPrior(
            node, columns, scale, root, rows[:, :size] / sds[:, None], means / sds
        )
        self.fragments.append(self.fixed_priors[predictor.name].fragment)

    def standard_deviation(self, node: Variance, unit: float, default_scale: float = SD_SCALE) -> None:
        base = (_DIFFUSE_SCALE * unit, 1.0) if self.diffuse else (default_scale * unit, _DF)
        scale, df = (chosen := self._chosen("half_t", [node.name])).get(0, base)
        if not (chosen or self.diffuse):
            self.defaults.append(HalfTDefault(node, scale, df, smooth=default_scale == SMOOTH_SCALE))
        self.lines.append(f"{node.name} ~ Half-t(df {df:g}, scale {scale:.3g})")
        self._huang_wand(node, np.array([scale]), df)

    def covariance(self, node: Variance, block: EffectBlock, names: Sequence[str], unit: float) -> None:
        """`names` are those of the standard deviations of the user's effects."""
        chosen = self._chosen("half_t", names)
        if not (self.diffuse or chosen):
            self._whitened_covariance(node, block, SD_SCALE * unit)
            self.defaults.append(HalfTDefault(node, SD_SCALE * unit, _DF))
            return
        dfs = {df for _, df in chosen.values()} or {1.0 if node.size == 1 else _DF}
        if len(dfs) > 1:
            raise SpvmpError(
                f"The half_t priors of {', '.join(names)} must have the same degrees of freedom."
            )
        df, scales = dfs.pop(), unit * (_DIFFUSE_SCALE if self.diffuse else SD_SCALE) / block.scales
        scales[list(chosen)] = [scale for scale, _ in chosen.values()]
        self.lines += [
            f"{name} ~ Half-t(df {df:g}, scale {scale:.3g})"
            for name, scale in zip(names, scales, strict=True)
        ]
        self._huang_wand(node, scales * block.scales, df, block.scales[:, None] * block.to_user)

    def positive(self, node: Positive, parameter: FamilyParameter, unit: float) -> None:
        """The node is the exponential of the link. Only a parameter with a log link takes a user's prior."""
        mean, sd = self._on_link(parameter, parameter.median * unit**parameter.in_units)
        if node.name not in self.priors.log_normal:
            self.defaults.append(LogNormalDefault(node, exp(mean), sd))
        self.fragments.append(LogNormalPrior(node, exp(mean), sd))

    def joint(
        self,
        node: Coefficients,
        predictor: PredictorDesign,
        scaling: Scaling,
        columns: slice,
        parameter: FamilyParameter,
    ) -> None:
        """The same prior, for a parameter whose link is the one coefficient of a predictor."""
        mean, sd = self._on_link(parameter, parameter.link.inverse(scaling.centre))
        slope = predictor.fixed_map[0]
        self.fragments.append(
            GaussianPrior(node, Part(columns), (mean - scaling.centre) / slope, slope[None] / sd)
        )

    def _on_link(self, parameter: FamilyParameter, default_median: float) -> tuple[float, float]:
        name, link = parameter.name, parameter.link.name
        chosen = self._chosen("log_normal", [name] * (parameter.link is LOG))
        median, sd = chosen.get(0, (default_median, parameter.sd))
        self.lines.append(
            f"{name} ~ {link.capitalize()}-normal(median {median:.3g}, sd of the {link} {sd:g})"
        )
        return float(parameter.link.apply(median)), sd

    def refuse_unused(self) -> None:
        for kind, offered in self._offered.items():
            for name in getattr(self.priors, kind):
                if name not in offered:
                    hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, offered, 1))
                    choices = ", ".join(map(repr, offered[:30])) or "nothing"
                    raise SpvmpError(
                        f"No {kind} prior applies to {name!r}.{hint} Here it can be set for {choices}."
                    )

    def _chosen(self, kind: str, names: Sequence[str]) -> dict[int, tuple[float, float]]:
        self._offered[kind] += names
        chosen = getattr(self.priors, kind)
        return {place: chosen[name] for place, name in enumerate(names) if name in chosen}

    def _whitened_covariance(self, node: Variance, block: EffectBlock, scale: float) -> None:
        size = node.size
        if size == 1 or (size == 2 and block.names[0] == "Intercept"):
            # Centring a slope's variable often makes a strong correlation, which df = 2 would shrink.
            df = _DF if size == 1 else 1.0
            self.lines.append(f"{node.name} ~ Half-t(df {df:g}, scale {scale:.3g}) on orthonormal columns")
            self._huang_wand(node, np.full(size, scale), df)
            return
        # Recoding a factor rotates these columns, so the prior must be the same in every rotation.
        self.lines.append(f"{node.name} ~ Matrix-F(df {_DF:g}, scale {scale:.3g}) on orthonormal columns")
        parent = Variance(f"scale of {node.name}", size, auxiliary=True)
        self.fragments.append(IteratedInverseGWishart(node, parent, _DF + size - 1))
        self.fragments.append(InverseWishartPrior(parent, size, size * np.eye(size) / (_DF * scale**2)))

    def _huang_wand(self, node: Variance, scales: Array, df: float, to_prior: Array | None = None) -> None:
        """Each standard deviation is Half-t, and with df = 2 each correlation is uniform."""
        parent = Variance(f"scale of {node.name}", node.size, diagonal=True)
        self.fragments.append(IteratedInverseGWishart(node, parent, df + node.size - 1, to_prior))
        self.fragments.append(InverseWishartPrior(parent, 1.0, np.diag(1 / (df * scales**2))))
