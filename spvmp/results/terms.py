"""The list of a model's terms, and each smooth on its own."""

from typing import Any

import numpy as np
import pandas as pd

from spvmp.design.records import PredictorRows, Smooth
from spvmp.errors import SpvmpError
from spvmp.results import curves, grids
from spvmp.results.arguments import check_choice
from spvmp.results.fitted import FittedModel
from spvmp.results.linear_predictor import LinearPredictor
from spvmp.results.parameters import qualified
from spvmp.results.residuals import point_fit

_COLUMNS = ["kind", "predictor", "variables", "by", "level", "edf"]


def table(model: FittedModel) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for design, fitted in zip(model.design.predictors, model.posterior.predictors, strict=True):
        rows += [
            (each.name, "smooth", design.name, each.variables, each.by, each.level, fitted.edf[each.name])
            for each in design.smooths
        ]
        rows += [
            (qualified(design, name), "fixed", design.name, (name,), None, None, np.nan)
            for name in design.fixed_variables
        ]
        rows += [
            (qualified(design, each.name), "group", design.name, each.variables, each.columns, None, np.nan)
            for each in design.factors
        ]
    # As objects, so that a level of 1 does not become 1.0.
    return (
        pd.DataFrame(rows, columns=["term", *_COLUMNS], dtype=object).astype({"edf": float}).set_index("term")
    )


def term(model: FittedModel, name: str, at: Any, options: curves.Options) -> pd.DataFrame:
    design, (predictor, smooth) = model.design, _find(model, name)
    values = grids.settings(design, at, smooth.variables)
    frame = grids.product(grids.axes(design, smooth.variables, values, options.points))
    grid = grids.Grid(frame, len(frame), smooth.variables, (), (), ())

    def rows_of(frame: pd.DataFrame) -> PredictorRows:
        return PredictorRows(design.contribution(smooth, frame), None)

    note = f"{name} alone, on the scale of its linear predictor."
    return curves.tabulate(predictor, None, grid, [(1.0, frame)], rows_of, options, note)


def partial_residuals(model: FittedModel, name: str, data: Any) -> pd.DataFrame:
    design, (predictor, smooth) = model.design, _find(model, name)
    if "partial_residual" in smooth.variables:
        raise SpvmpError("The column 'partial_residual' has the name of the result. Rename it and fit again.")
    rows = model.observed(data)
    multiplier = design.multiplier(smooth, rows.frame)
    applies = multiplier != 0
    found = rows.frame.loc[applies, list(smooth.variables)]
    if found.empty:
        return found.assign(partial_residual=np.empty(0))
    own = predictor.mean(PredictorRows(design.contribution(smooth, found), None))
    working = point_fit(model, rows).working_residuals(predictor.place)
    return found.assign(partial_residual=own + working[applies] / multiplier[applies])


def _find(model: FittedModel, name: str) -> tuple[LinearPredictor, Smooth]:
    places = {
        smooth.name: (LinearPredictor(model, place), smooth)
        for place, predictor in enumerate(model.design.predictors)
        for smooth in predictor.smooths
    }
    return places[check_choice("The smooth's name", name, places)]
