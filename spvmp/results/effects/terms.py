"""The list of a model's terms, and each smooth on its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spvmp.arguments import check_choice
from spvmp.design.records import Smooth
from spvmp.design.rows import PredictorRows
from spvmp.design.variables import Variable
from spvmp.formula.syntax import Expr, column
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.linear_predictor import LinearPredictor
from spvmp.posterior.scales import PredictionScale
from spvmp.results.diagnostics.residuals import point_fit
from spvmp.results.effects import curves, evidence, grids
from spvmp.results.effects.expressions import Expressions
from spvmp.results.effects.parameters import qualified

_COLUMNS = ["kind", "predictor", "variables", "by", "level", "edf", "tail_probability"]


@blas.serial()
def table(model: FittedModel) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    tails = evidence.of_smooths(model)
    for place, design in enumerate(model.design.predictors):
        rows += [
            (
                each.name,
                "smooth",
                design.name,
                each.variables,
                each.by,
                each.level,
                model.edf[each.name],
                tails[each.name],
            )
            for each in design.smooths
        ]
        rows += [
            (
                qualified(design, name),
                "fixed",
                design.name,
                (name,),
                None,
                None,
                np.nan,
                evidence.of_variable(model, place, name),
            )
            for name in design.fixed_variables
        ]
        rows += [
            (
                qualified(design, each.name),
                "group",
                design.name,
                each.variables,
                each.columns,
                None,
                np.nan,
                np.nan,
            )
            for each in design.factors
        ]
    # As objects, so that a level of 1 does not become 1.0.
    return (
        pd.DataFrame(rows, columns=["term", *_COLUMNS], dtype=object)
        .astype({"edf": float, "tail_probability": float})
        .set_index("term")
    )


def term(model: FittedModel, name: str, at: Any, options: curves.Options) -> pd.DataFrame:
    design, (predictor, smooth) = model.design, _find(model, name)
    basis = design.bases[predictor.place].shared.smooths[smooth.term]
    grid = grids.for_smooth(Expressions.of_smooth(design, basis), at, options.density)

    def rows_of(frame: pd.DataFrame, quiet: bool) -> dict[int, PredictorRows]:
        return {predictor.place: PredictorRows(design.contribution(smooth, frame), None)}

    note = f"{name} alone, on the scale of its linear predictor. {grid.coverage}".strip()
    return curves.tabulate(
        PredictionScale(model, predictor.place), grid, [(1.0, grid.frame)], rows_of, options, note
    )


def sole_argument(model: FittedModel, name: str) -> Expr | None:
    """The expression that a smooth is a curve of, or None if it is a surface."""
    predictor, smooth = _find(model, name)
    arguments = model.design.bases[predictor.place].shared.smooths[smooth.term].arguments
    return arguments[0] if len(arguments) == 1 else None


def along_argument(model: FittedModel, name: str, options: curves.Options) -> pd.DataFrame:
    """The `term` of a smooth of one expression, as if that expression were a column."""
    design, (predictor, smooth) = model.design, _find(model, name)
    place, basis = predictor.place, design.bases[predictor.place]
    own = basis.shared.smooths[smooth.term]
    (node,), margin = own.arguments, own.margins[0]
    low, high = margin.extent[0]
    own = replace(own, margins=(replace(margin, arguments=(column(node.text, node),)),))
    basis = replace(
        basis, shared=replace(basis.shared, smooths=_with(basis.shared.smooths, smooth.term, own))
    )
    record = design.predictors[place]
    smooths = _with(record.smooths, record.smooths.index(smooth), replace(smooth, variables=(node.text,)))
    design = replace(
        design,
        variables={node.text: Variable(node.text, "number", low, high, low, None, 0, 0, None)},
        bases=_with(design.bases, place, basis),
        predictors=_with(design.predictors, place, replace(record, smooths=smooths)),
    )
    return term(replace(model, design=design), name, None, options)


def _with(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


def partial_residuals(model: FittedModel, name: str, data: Any) -> pd.DataFrame:
    design, (predictor, smooth) = model.design, _find(model, name)
    rows = model.observed(data)
    multiplier = design.multiplier(smooth, rows.frame)
    applies = multiplier != 0
    found = rows.frame.loc[applies, list(smooth.variables)]
    heights = np.empty(0)
    if not found.empty:
        own = predictor.mean(PredictorRows(design.contribution(smooth, found), None))
        working = point_fit(model, rows).working_residuals(predictor.place)
        heights = own + working[applies] / multiplier[applies]
    renamed = curves.aliases(design, smooth.variables, ["partial_residual"])
    return found.rename(columns=renamed).assign(partial_residual=heights)


def _find(model: FittedModel, name: str) -> tuple[LinearPredictor, Smooth]:
    places = {
        smooth.name: (LinearPredictor(model, place), smooth)
        for place, predictor in enumerate(model.design.predictors)
        for smooth in predictor.smooths
    }
    return places[check_choice("The smooth's name", name, places)]
