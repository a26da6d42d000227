"""How a model uses a variable, which decides how it is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.expressions.names import columns_under, plain_column
from spvmp.posterior.fitted import FittedModel
from spvmp.results.effects.expressions import Expressions
from spvmp.results.effects.grids import split_values

# More curves than this for the variables that interact with one would hide each other.
_MOST_CURVES = 12


def two_values(model: FittedModel, name: Any) -> list[Any] | None:
    """Those of a number that has no others in the fitted rows, such as a 0/1 code."""
    variable = model.design.variables.get(name) if isinstance(name, str) else None
    if variable is None or variable.kind != "number" or variable.levels is not None or model.training is None:
        return None
    values = model.training.frame[name]
    return np.unique(values).tolist() if values.isin([variable.low, variable.high]).all() else None


def as_levels(table: pd.DataFrame, name: str) -> None:
    """Have a curve's table drawn as points at the values of this variable."""
    table.attrs["factors"] = (*table.attrs["factors"], table.attrs["renamed"].get(name, name))


def is_smoothed_in_logs(model: FittedModel, name: str) -> bool:
    """Whether some smooth takes the column, and every one that does takes its logarithm."""
    own = Expressions.of_model(model.design, ()).reading(name)
    nodes = [node.bare for margin in own.margins for node in margin.arguments if node in own.nodes]
    logs = (node.calls("log", "log2", "log10") and plain_column(node.operands[0]) == name for node in nodes)
    return bool(nodes) and all(logs)


def partners(model: FittedModel, predictor: str, name: str) -> list[str]:
    """The variables whose fixed effects interact with this one's, as far as a panel has room for them."""
    design = model.design
    pairs = zip(design.bases, design.predictors, strict=True)
    bases = [basis for basis, each in pairs if predictor in (each.name, "response")]
    found: dict[str, None] = {}
    for block in (block for basis in bases for block in basis.shared.blocks):
        for product in ((), *block.products):
            nodes = [*(each.node for each in block.factors), *(each.node for each in product)]
            if len(nodes) > 1 and name in (columns := columns_under(nodes, design.variables)):
                found |= dict.fromkeys(columns)
    chosen, curves = list[str](), 1
    for other in (design.variables[each] for each in found if each != name):
        count = len(two_values(model, other.name) or split_values(other))
        if curves * count <= _MOST_CURVES or not chosen:
            chosen, curves = [*chosen, other.name], curves * count
    return chosen
