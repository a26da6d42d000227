"""Learn a design from formulas and rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spvmp.design.assembly import learn_predictor
from spvmp.design.data.formatting import listing
from spvmp.design.data.frames import Table, TextColumns
from spvmp.design.design import Design
from spvmp.design.expressions import transforms
from spvmp.design.expressions.batches import Batch
from spvmp.design.expressions.domains import is_partial, stepped_columns
from spvmp.design.expressions.names import columns_under, evaluated, plain_column, resolve, shadowed
from spvmp.design.expressions.scope import Scope
from spvmp.design.passes import Source, in_memory, known, run, together
from spvmp.design.responses import Response
from spvmp.design.responses.observed import no_rows, read_observed
from spvmp.design.rows import Training
from spvmp.design.terms.base import SPELLINGS
from spvmp.design.variables import Schema, learn_variable
from spvmp.errors import SpvmpError, warn
from spvmp.families import Family, Gaussian
from spvmp.formula import Expr, Formula, parse
from spvmp.formula.syntax import column
from spvmp.formula.tokens import Misplaced, pointing_into


@dataclass(frozen=True)
class Request:
    """Formulas whose names have been found in a table's header. `predictors` are theirs by name."""

    predictors: dict[str, Formula]
    response: Response
    family: Family
    functions: dict[str, Callable[..., Any]]
    response_variables: tuple[str, ...]
    variables: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.response_variables, *self.variables]))

    def read(self, table: Table, weights: Any) -> tuple[Batch, int]:
        """A table's usable rows, and how many were lost to missing values."""
        return read_observed(table, self.columns, self.response, weights, Scope(functions=self.functions))


def learn(
    formulas: Sequence[str],
    data: Any,
    *,
    weights: Any = None,
    family: Family | None = None,
    functions: Mapping[str, Any] | None = None,
    stated: Mapping[str, str] | None = None,
) -> tuple[Design, Training]:
    """The design, and the training rows in its basis.

    The first formula is the mean's. Any other has a family parameter, such as sigma, before its ~.
    `functions` may offer anything: only callables that the formulas name are kept. `stated` names
    the column of any precision, se or trials.

    >>> design, training = learn(["y ~ x"], {"y": [1.0, 3.0, 2.0], "x": [1, 2, 4]})
    >>> design.predictors[0].fixed_names, len(training.response)
    (('Intercept', 'x'), 3)
    """
    table = Table(data)
    request = prepare(formulas, table, family or Gaussian(), functions or {}, weights, stated)
    batch, n_dropped = request.read(table, weights)
    if not len(batch):
        raise no_rows(table, request.columns)
    design = learn_from(request, in_memory([batch]))
    training = design.training(replace(batch, scope=design.scope), n_dropped)
    for warning in design.warnings:
        warn(warning)
    return design, training


def prepare(
    texts: Sequence[str],
    table: Table,
    family: Family,
    offered: Mapping[str, Any],
    weights: Any = None,
    stated: Mapping[str, str] | None = None,
) -> Request:
    """Parse the formulas and check their names, without reading a row."""
    if not texts:
        raise SpvmpError('Give a formula, such as "y ~ s(x)".')
    stated = dict(stated or {})
    table.select([name for name in stated.values() if name not in table])
    others = [
        name for name in table.names if name not in [*stated.values(), *[weights] * isinstance(weights, str)]
    ]
    mean = parse(texts[0], others, TextColumns(table), SPELLINGS, shadowed(offered))
    response = Response(mean.response, state=stated)
    if stated and response.reader.function and not response.counted:
        raise SpvmpError(f"{' and '.join(stated)} cannot be given for {response.node.text}.")
    response.reader.check(response.node, family)
    response_variables = columns_under(response.nodes, table)
    others = [name for name in others if name not in response_variables]
    predictors = {"mean": mean}
    for text in texts[1:]:
        formula = parse(text, others, TextColumns(table), SPELLINGS, shadowed(offered))
        if formula.response.kind != "name" or formula.response.value in predictors:
            raise SpvmpError(
                f'A further formula is for one parameter of the family, as in "sigma ~ x", not {text!r}.'
            )
        predictors[formula.response.value] = formula
    functions: dict[str, Callable[..., Any]] = {}
    for formula in predictors.values():
        with pointing_into(formula.text):
            nodes = _right_side(formula)
            functions |= resolve([*response.nodes, *nodes] if formula is mean else nodes, table, offered)
            if mean.response in nodes:
                raise Misplaced(nodes[nodes.index(mean.response)], "The response cannot also be a predictor.")
    variables = columns_under((node for each in predictors.values() for node in _right_side(each)), table)
    return Request(predictors, response, family, functions, response_variables, variables)


def learn_from(request: Request, source: Source) -> Design:
    """Learn from batches held anywhere. The result does not depend on how the rows are split or ordered."""
    try:
        return _learn_from(request, source)
    except Misplaced as fault:
        raise SpvmpError(str(fault)) from None


def _learn_from(request: Request, source: Source) -> Design:
    formulas = list(request.predictors.values())
    names = request.columns
    schemas = source(lambda batch: {name: Schema.of(batch, name) for name in names})
    scope = _learn_scope(request, source, schemas)
    as_factor, as_number = _roles(formulas)
    notes = [note for formula in formulas for note in formula.notes]
    warnings: list[str] = []
    place = request.response.node
    stepped = stepped_columns(node for formula in formulas for node in formula.predictors)
    watched = _watched(formulas)
    variables = together(
        learn_variable(
            column(name, place),
            schemas[name],
            scope.origin,
            name in as_factor,
            name in as_number,
            name in stepped,
            [node for node in watched if columns_under([node], names)[:1] == (name,)],
        )
        for name in request.variables
    )
    named, learner = request.predictors, request.response.learn(request.family)
    if request.family.categories:  # whose levels decide what predictors there are
        response = run(learner, source, scope)
        named, learner = _by_category(formulas[0], response, request.family, notes), known(response)
    predictors = together(
        learn_predictor(name, formula, names, scope, notes, warnings) for name, formula in named.items()
    )
    response, learned, described = run(
        together([learner, predictors, variables]),
        source,
        scope,
    )
    if request.family.absorbs_intercept and learned[0][1].fixed_names[:1] != ("Intercept",):
        raise SpvmpError(
            f"The {request.family.name} family's thresholds take the intercept's place. Drop the 0 + or - 1."
        )
    completed = run(response.reader.completed(response, request.family, *learned[0]), source, scope)
    response, learned[0] = completed[0], completed[1:]
    if dated := [each for each in described if each.kind == "date"]:
        origin = dated[0].to_values(np.zeros(1))[0]
        notes.append(f"Dates ({', '.join(each.name for each in dated)}) count days from {origin}.")
    return Design(
        formulas=tuple(formula.text for formula in formulas),
        predictors=tuple(design for _, design in learned),
        variables={each.name: each for each in described},
        response_variables=request.response_variables,
        function_names=tuple(request.functions),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
        response=response,
        bases=tuple(basis for basis, _ in learned),
        scope=scope,
    )


def _by_category(first: Formula, response: Response, family: Family, notes: list[str]) -> dict[str, Formula]:
    if len(unused := response.state["unused"]):
        notes.append(f"No row has {response.node.text} = {listing(unused)}, so the model leaves that out.")
    family = response.applied_to(family)
    further = {
        each.name: first if each.formula == "=" else parse(f"y ~ {each.formula}") for each in family.declared
    }
    return {family.first_predictor: first, **further}


def _learn_scope(request: Request, source: Source, schemas: dict[str, Schema]) -> Scope:
    """All dates share one origin, so that their differences mean what they say."""
    origin = min((each.earliest for each in schemas.values() if each.earliest is not None), default=0)
    zone = next((each.zone for each in schemas.values() if each.zone), None)
    scope = Scope(origin, zone, {}, request.functions)
    nodes = [
        *request.response.nodes,
        *(node for each in request.predictors.values() for node in _right_side(each)),
    ]
    for calls in transforms.learned_calls(nodes):
        states = run(together(map(transforms.learn_state, calls)), source, scope)
        scope = replace(
            scope, states=scope.states | {node.text: state for node, state in zip(calls, states, strict=True)}
        )
    theirs = dict.fromkeys(node for node in evaluated(nodes) if node.calls(*request.functions))
    checks = [
        *map(transforms.check_row_by_row, theirs),
        *map(transforms.check_magnitude, dict.fromkeys(nodes)),
    ]
    run(together(checks), source, scope)
    return scope


def _right_side(formula: Formula) -> list[Expr]:
    return [*formula.predictors, *formula.groupings]


def _watched(formulas: list[Formula]) -> list[Expr]:
    """The expressions that a curve must keep near their fitted range: with poles, or under a smooth."""
    smoothed = [node for formula in formulas for smooth in formula.smooths for node in smooth.arguments]
    partial = [node for formula in formulas for node in formula.predictors if is_partial(node)]
    return [node for node in dict.fromkeys([*smoothed, *partial]) if plain_column(node) is None]


def _roles(formulas: list[Formula]) -> tuple[set[str], set[str]]:
    """The columns that serve as factors whatever their type, and those that serve in any other way."""
    as_factor, as_number = set(), set[str]()
    for formula in formulas:
        for node, grouping in [
            *((each, False) for each in formula.predictors),
            *((each, True) for each in formula.groupings),
        ]:
            if (name := plain_column(node)) and (grouping or node.kind == "call"):
                as_factor.add(name)
            else:
                as_number.update(each.value for each in evaluated([node]) if each.kind == "name")
    return as_factor, as_number
