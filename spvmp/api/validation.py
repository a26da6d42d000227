"""Arguments and models that are refused before any fitting starts."""

from collections.abc import Mapping
from typing import Any

from spvmp.arguments import brief, check_choice, check_flag
from spvmp.design import Design
from spvmp.design.responses.base import reader_of
from spvmp.errors import SpvmpError
from spvmp.families import FAMILIES, Family
from spvmp.formula.parsing import left_side, shared_terms


def check_formulas(formula: Any, family: Family) -> tuple[tuple[str, ...], Family]:
    """The formulas with any that the family implies, and the family as their response needs it."""
    formulas = tuple(formula) if isinstance(formula, list | tuple) else (formula,)
    if not formulas or not all(isinstance(each, str) for each in formulas):
        raise SpvmpError(
            'formula must be text such as "y ~ s(x)", or a list such as ["y ~ s(x)", "sigma ~ s(x)"], '
            f"not {brief(formula)}. It comes first, and the data second."
        )
    if len(formulas) > 1 and not family.parameters:
        raise SpvmpError(
            f"The {family.name} family has no sigma or other parameter that a second formula can model. "
            "Give one formula, or use a family that has one."
        )
    named = [each.partition("~")[0].strip(" \t\n`") for each in formulas[1:] if "~" in each]
    for name in named:
        check_choice("The parameter before a further formula's ~", name, family.parameters)
        if named.count(name) > 1:
            raise SpvmpError(f"There are {named.count(name)} formulas for {name}. Join their terms in one.")
    response = left_side(formulas[0])
    family = reader_of(response).family(response, family, named)
    implied = [each for each in family.declared if each.formula and each.name not in named]
    formulas += tuple(
        f"{each.name} ~ {shared_terms(formulas[0]) if each.formula == '.' else each.formula}"
        for each in implied
    )
    return formulas, family


def check_stated(family: Family, stated: Mapping[str, Any]) -> Family:
    """The family for rows whose "precision" or "se" is stated."""
    if len(stated) > 1:
        raise SpvmpError("Give precision or se, not both. With se, each row's variance is known outright.")
    if "precision" in stated and not family.takes_precision:
        names = ", ".join(repr(name) for name, each in FAMILIES.items() if each.takes_precision)
        raise SpvmpError(
            f"The {family.name} family takes no precision. Those that do are {names}. For repeated rows use "
            "weights, and for exposure an offset."
        )
    return family.with_known_errors() if "se" in stated else family


def check_method(method: str, family: Family, formulas: tuple[str, ...]) -> None:
    further = [each.partition("~")[0].strip(" \t\n`") for each in formulas[1:]]
    if method == "classic" and not (family.has_classic and set(further) <= {"sigma"}):
        what = f"a formula for {further[-1]}" if family.has_classic else f"the {family.name} family"
        raise SpvmpError(
            f'Wand (2017) has no algorithm for {what} with the {family.link.name} link, so method="classic" '
            'is not available. Use the default, or method="mean_field".'
        )


def check_progress(progress: Any) -> bool | None:
    return None if progress is None else check_flag("progress, unless it is None,", progress)


def check_functions(functions: Any) -> Mapping[str, Any]:
    if not isinstance(functions, Mapping) or not all(isinstance(name, str) for name in functions):
        raise SpvmpError(
            f'functions must be a dict by name, such as {{"dose": dose}}, not {brief(functions)}.'
        )
    return functions


def check_replication(family: Family, design: Design, n_rows: int) -> None:
    """An intercept for each row is the same thing as additive noise."""
    if not any(each.in_units for each in family.declared):
        return
    for factor in design.predictors[0].factors:
        has_intercept = any("Intercept" in block.names for block in factor.blocks)
        if has_intercept and factor.n_groups == n_rows:
            raise SpvmpError(
                f"Every group of {factor.name!r} has one row, so the variance between groups cannot be "
                f"told apart from sigma. Drop the term, or group by a column whose values repeat."
            )
