"""Warn when an average leans on rows of which the fitted data say nothing."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from spvmp.arrays import Array
from spvmp.design.terms.fixed import Block
from spvmp.errors import warn
from spvmp.posterior.draws import RowsByPlace
from spvmp.results.effects import grids
from spvmp.results.effects.expressions import with_columns
from spvmp.results.effects.group_choice import GroupChoice

_ALIAS_TOLERANCE = 1e-6
_MOST_NAMED = 5


@dataclass
class Support:
    """Gathers the `empty` cells that the rows reach, and whether any row breaks a collinearity."""

    choice: GroupChoice
    empty: dict[str, None] = field(default_factory=dict)
    untied: bool = False

    def inspect(self, rows: RowsByPlace) -> None:
        for place, own in rows.items():
            basis, matrix = self.choice.design.bases[place], own.matrix
            if basis.alias is None:
                continue
            ties = (matrix.values * basis.alias[matrix.columns]).sum(axis=1)
            untied = np.abs(ties) > _ALIAS_TOLERANCE
            self.untied |= bool(untied.any())
            reached = np.bincount(matrix.columns[untied].ravel(), minlength=len(basis.alias)) > 0
            vacant = reached & (basis.products.diagonal() == 0)
            for block, span in zip(basis.shared.blocks, basis.shared.spans, strict=False):
                self.empty |= dict.fromkeys(_cell_names(block, np.flatnonzero(vacant[span][:: block.width])))

    def warn(self, frame: pd.DataFrame, cells: pd.DataFrame) -> None:
        names = list(self.empty)
        if names:
            more = f"; and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
            warn(
                f"No fitted row lies in the cell{'s' * (len(names) > 1)} {'; '.join(names[:_MOST_NAMED])}"
                f"{more}. Averages that reach an empty cell take its interaction as 0, so they depend on the "
                "factors' coding. Choose other levels with at=, or drop the interaction."
            )
        elif self.untied:
            warn(
                "These averages set variables to values that break a collinearity of the fitted rows, so the "
                "data cannot tell them. The dropped columns' effects are taken as 0. Choose other values "
                "with at=, or drop one of the collinear terms."
            )
        self._warn_of_extrapolation(frame, cells)

    def _warn_of_extrapolation(self, frame: pd.DataFrame, cells: pd.DataFrame) -> None:
        """Only the rows and cells at the ends of some variable are tried."""
        design = self.choice.design
        if not any(each.smooths or each.factors for each in design.predictors):
            return
        places, settings = (self._ends(each) for each in (frame, cells))
        turns = np.tile(settings, len(places))
        probes = with_columns(
            frame.iloc[places.repeat(len(settings))], {name: cells[name].array.take(turns) for name in cells}
        )
        untied = replace(design, bases=tuple(replace(each, alias=None) for each in design.bases))
        replace(self.choice, design=untied).rows(probes)

    def _ends(self, frame: pd.DataFrame) -> Array:
        variables = [self.choice.design.variables[name] for name in frame]
        numbers = [each.to_numbers(frame[each.name]) for each in variables if each.kind != "factor"]
        return np.unique([0, *(end for each in numbers for end in (each.argmin(), each.argmax()))])


def _cell_names(block: Block, cells: Array) -> list[str]:
    if not block.factors:
        return []
    codes = np.unravel_index(cells, [len(factor.levels) for factor in block.factors])
    return [
        ", ".join(
            f"{factor.node.label} = {grids.written(factor.names[code])}"
            for factor, code in zip(block.factors, cell, strict=True)
        )
        for cell in zip(*codes, strict=True)
    ]
