"""Version 1's encoding: values tagged with the first release's class names, and arrays as .npy files.

Records come out as dicts, already under version 2's keys wherever that is all that changed.
"""

import io
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.formula.syntax import marked
from spvmp.io.limits import Budget, DamagedFile, require
from spvmp.io.packing import claim_array

_FAMILIES = {
    "fragments.Gaussian": "gaussian",
    "fragments.Logistic": "logistic",
    "fragments.Probit": "probit",
    "fragments.Poisson": "poisson",
    "fragments.NegativeBinomial": "negative_binomial",
    "fragments.StudentT": "student_t",
    "fragments.Gamma": "gamma",
    "fragments.Quantile": "quantile",
}
_MARGINS = {"design.Spline": "spline", "design.ThinPlate": "thin_plate"}
_RENAMED = {
    "compiler.Footing": {"priors": "chosen"},
    "design.Coding": {"node": "expression"},
    "design.Column": {"numerics": "covariates"},
    "design.Design": {"function_names": "functions", "cautions": "warnings"},
    "design.EffectBlock": {"spline": "curve"},
    "design.Factor": {"keys": "labels", "blocks": "effects"},
    "design.GroupBasis": {"parts": "terms"},
    "design.Numeric": {"node": "expression"},
    "design.PredictorBasis": {"alias": "aliased", "products": "cross_products"},
    "design.PredictorDesign": {"n_fixed": "n_unpenalised", "factors": "groupings"},
    "design.Response": {"node": "expression"},
    "design.Scope": {"states": "learned", "functions": None},
    "design.SharedBasis": {"blocks": "fixed"},
    "design.Smooth": {"n_linear": "n_unpenalised"},
    "design.SmoothBasis": {"split": "by_factor", "multiplier": "by_number"},
    "linalg.Level": {"factor": "grouping"},
}
_ADDED: dict[str, dict[str, Any]] = {
    "compiler.ExactEvidence": {"kind": "exact"},
    "compiler.Footing": {"widened": None},
    "compiler.FrozenEvidence": {"kind": "frozen"},
    "design.Coding": {"zone": None},
    "design.Factor": {"zones": ()},
    "design.Penalty": {"precision": None},
    "design.Response": {"state": {}},
    "design.Slopes": {"kind": "slopes"},
    "design.Variable": {"codes": None, "whole": False, "ranges": ()},
    "design.Wiggles": {"kind": "curve"},
    "fragments.GaussianSums": {"log_constant": 0.0},
    "linalg.DenseBorder": {"kind": "dense"},
    "linalg.SparseBorder": {"kind": "sparse"},
}
_UNCHANGED = {
    "compiler": "Anchor Census GroupVariance Memory Posterior PredictorPosterior Priors "
    "ResponseMoments Scaling",
    "design": "Block",
    "distributions": "Empirical LogNormalMessage NormalMessage",
    "formula": "Node",
    "fragments": "CheckLoss",
    "linalg": "CrossProducts Gaussian Layout Links",
    "results": "FittedModel",
}
_TAGS = {*_FAMILIES, *_MARGINS, *_RENAMED, *_ADDED}
_TAGS |= {f"{layer}.{name}" for layer, names in _UNCHANGED.items() for name in names.split()}


class Untagger:
    def __init__(self, member: Callable[[str], bytes], budget: Budget) -> None:
        self._array = cache(lambda number: _npy(member(f"{number}.npy")))
        self._budget = budget
        self._layouts: list[dict[str, Any]] = []

    def read(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str():
                return value
            case ["float", "nan" | "inf" | "-inf" as text]:
                return float(text)
            case ["tuple", list(items)]:
                return tuple(map(self.read, items))
            case ["slice", [start, stop, None]]:
                return start, stop
            case ["dict", list(pairs)]:
                return {self.read(key): self.read(item) for key, item in pairs}
            case ["objects", list(items)]:
                return np.fromiter(map(self.read, items), object, len(items))
            case ["array", int(number)]:
                array = self._array(number)
                claim_array(array.dtype, array.shape, self._budget)
                return array
            case ["sparse", parts]:
                return dict(zip(("values", "columns", "starts", "shape"), self.read(parts), strict=True))
            case ["layout", int(number)]:
                return self._layouts[number]
            case [str(tag), dict(fields)] if tag in _TAGS:
                return self._record(tag, {name: self.read(item) for name, item in fields.items()})
        raise DamagedFile("it holds a value of an unknown kind")

    def _record(self, tag: str, fields: dict[str, Any]) -> dict[str, Any]:
        if tag in _FAMILIES:
            return {"name": _FAMILIES[tag], "settings": fields}
        if tag in _MARGINS:
            return {"kind": _MARGINS[tag], "arguments": fields.pop("arguments"), "state": fields}
        if tag == "linalg.Layout":
            self._layouts.append(record := fields)
            return record
        if tag == "formula.Node" and fields["kind"] == "call":
            fields["value"] = marked(fields["value"])
        if tag == "design.Design":
            fields["function_names"] = tuple(map(marked, fields["function_names"]))
        renamed: Any = _RENAMED.get(tag, {})
        keys = (renamed.get(name, name) for name in fields)
        return {key: item for key, item in zip(keys, fields.values(), strict=True) if key} | _ADDED.get(
            tag, {}
        )


def _npy(raw: bytes) -> Array:
    stream = io.BytesIO(raw)
    require(np.lib.format.read_magic(stream) == (1, 0), "an array has an unknown layout")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    require(not dtype.hasobject, f"an array holds values of type {dtype}")
    sized = min(shape, default=0) >= 0 and math.prod(shape) * dtype.itemsize == len(raw) - stream.tell()
    require(sized, "an array's size does not match its shape")
    flat = np.frombuffer(raw, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if fortran_order else "C")
