"""The keys of a saved fit and their types, as docs/saved-format.md describes them.

The keys belong to the format. If an attribute is renamed, keep its key and write `key=("new_name", TYPE)`.
Any other change needs a new version and a migration.
"""

from typing import Any

from scipy import sparse

from spvmp.compiler.data_summary import DataSummary
from spvmp.compiler.drift import ExpansionPoint
from spvmp.compiler.past import FrozenSites, SufficientStatistics
from spvmp.compiler.prior_fragments import PriorSpec
from spvmp.compiler.priors import Priors
from spvmp.compiler.pseudo_observations import PseudoObservations
from spvmp.compiler.scaling import ResponseMoments, Scaling
from spvmp.design import Design, terms
from spvmp.design.expressions.scope import Scope
from spvmp.design.predictors import PredictorBasis, SharedBasis
from spvmp.design.records import EffectBlock, GroupingFactor, Penalty, PredictorDesign, Smooth
from spvmp.design.responses import Response
from spvmp.design.terms.coding import Coding, Column, Numeric
from spvmp.design.terms.fixed import Block
from spvmp.design.terms.groups import GroupBasis, Slopes, Wiggles
from spvmp.design.terms.smooths import SmoothBasis
from spvmp.design.variables import Variable
from spvmp.distributions.log_normal import LogNormalMessage
from spvmp.families import registry
from spvmp.formula import Expr
from spvmp.fragments.gaussian_likelihood import GaussianSums
from spvmp.io.codec import ArrayOf, ByName, Converted, Kept, ListOf, Maybe, OneOf, Record, Scalar, Type
from spvmp.io.limits import Budget, require
from spvmp.linalg.arrowhead.borders import DenseBorder, SparseBorder
from spvmp.linalg.arrowhead.gaussian import StructuredGaussian
from spvmp.linalg.arrowhead.layout import Layout, Level
from spvmp.linalg.arrowhead.planning import Links
from spvmp.linalg.arrowhead.quadratic import CrossProducts
from spvmp.linalg.precision import PrecisionMatrix
from spvmp.linalg.sparse.sparse_rows import GroupRows
from spvmp.posterior.fitted import FittedModel
from spvmp.posterior.mixture import MixturePosterior


def _sparse(shape: Any, starts: Any, columns: Any, values: Any) -> sparse.csr_array:
    matrix = sparse.csr_array((values, columns, starts), shape)
    matrix.check_format(full_check=True)
    return matrix


def _precision(budget: Budget, **state: Any) -> PrecisionMatrix:
    budget.claim(16 * state["size"] ** 2)  # for its eigenvalues
    return PrecisionMatrix.from_state(state)


def _span(ends: tuple[int, int]) -> slice:
    require(0 <= ends[0] <= ends[1], "some of its columns run backwards")
    return slice(*ends)


def _entries(**keys: Type) -> Type:
    """A dict whose keys are not text, as a list of records of two keys."""
    entry = Record(
        lambda **pair: tuple(pair.values()), lambda pair: dict(zip(keys, pair, strict=True)), **keys
    )
    return Converted(ListOf(entry), dict.items, dict)


PLAIN, FLAG, WHOLE, NUMBER, TEXT = Type(), Scalar(bool), Scalar(int), Scalar(float, int), Scalar(str)
TEXTS, PAIR, ZONE = ListOf(TEXT), ListOf(NUMBER, 2), Maybe(TEXT)
REALS, VECTOR, MATRIX, INDICES = ArrayOf("f"), ArrayOf("f", 1), ArrayOf("f", 2), ArrayOf("i", 1)
NUMBERS, LABELS = ArrayOf("biuf"), ArrayOf("biufUMmO", 1)
SPAN = Converted(ListOf(WHOLE, 2), lambda span: (span.start, span.stop), _span)
SPARSE = Record(
    _sparse,
    lambda each: {"shape": each.shape, "starts": each.indptr, "columns": each.indices, "values": each.data},
    shape=ListOf(WHOLE, 2),
    starts=INDICES,
    columns=INDICES,
    values=ArrayOf("bf", 1),
)

# How rows of data become columns.

EXPRESSION = Record(Expr, text=TEXT, kind=TEXT, value=PLAIN, start=WHOLE, end=WHOLE, depth=WHOLE)
EXPRESSIONS = ListOf(EXPRESSION)
EXPRESSION.keys |= {"operands": ("operands", EXPRESSIONS), "keywords": ("keywords", ByName(EXPRESSION))}
FACTOR = Record(Coding, expression=("node", EXPRESSION), levels=LABELS, zone=ZONE)
COVARIATES = ListOf(Record(Numeric, expression=("node", EXPRESSION), part=Maybe(WHOLE)))
MARGIN = Record(
    terms.restore,
    lambda basis: {"kind": basis.kind, "arguments": basis.arguments, "state": basis.state()},
    kind=TEXT,
    arguments=EXPRESSIONS,
    state=ByName(PLAIN),
)
SMOOTH_TERM = Record(
    SmoothBasis,
    name=TEXT,
    margins=ListOf(MARGIN),
    interaction_only=FLAG,
    by_factor=("split", Maybe(FACTOR)),
    by_number=("multiplier", Maybe(EXPRESSION)),
    unit=NUMBER,
)
FIXED_TERMS = Record(
    Block, factors=ListOf(FACTOR), products=ListOf(COVARIATES), centres=REALS, whitener=REALS
)
SLOPE = Record(
    Column, name=TEXT, covariates=("numerics", COVARIATES), factors=ListOf(FACTOR), scores=ListOf(NUMBERS)
)
GROUP_TERM = OneOf(
    slopes=Record(Slopes, columns=ListOf(SLOPE), whitener=MATRIX),
    curve=Record(Wiggles, smooth=SMOOTH_TERM, coefficients=MATRIX),
)
BASIS = Record(
    PredictorBasis,
    name=TEXT,
    shared=Record(SharedBasis, fixed=("blocks", ListOf(FIXED_TERMS)), smooths=ListOf(SMOOTH_TERM)),
    groups=ListOf(Record(GroupBasis, grouping=EXPRESSIONS, terms=("parts", ListOf(GROUP_TERM)))),
    offsets=EXPRESSIONS,
    aliased=("alias", Maybe(REALS)),
    cross_products=("products", MATRIX),
)
VARIABLE = Record(
    Variable,
    name=TEXT,
    kind=TEXT,
    low=NUMBER,
    high=NUMBER,
    centre=NUMBER,
    levels=Maybe(LABELS),
    commonest=WHOLE,
    origin=WHOLE,
    zone=ZONE,
    codes=Maybe(NUMBERS),
    whole=FLAG,
    ranges=_entries(expression=EXPRESSION, range=PAIR),
)

# What the coefficients mean.

PRECISION = Record(
    _precision,
    PrecisionMatrix.state,
    ("budget",),
    form=TEXT,
    size=WHOLE,
    rows=INDICES,
    columns=INDICES,
    values=VECTOR,
)
SMOOTH = Record(
    Smooth,
    name=TEXT,
    variables=TEXTS,
    by=Maybe(TEXT),
    level=PLAIN,
    n_unpenalised=("n_linear", WHOLE),
    penalties=ListOf(Record(Penalty, name=TEXT, columns=SPAN, precision=("structure", Maybe(PRECISION)))),
    term=WHOLE,
)
EFFECTS = Record(
    EffectBlock, names=TEXTS, columns=SPAN, to_user=MATRIX, scales=VECTOR, curve=("spline", FLAG)
)
GROUPING = Record(
    GroupingFactor,
    name=TEXT,
    columns=TEXTS,
    variables=TEXTS,
    labels=("keys", ListOf(LABELS)),
    zones=ListOf(ZONE),
    effects=("blocks", ListOf(EFFECTS)),
)
PREDICTOR = Record(
    PredictorDesign,
    name=TEXT,
    transform=MATRIX,
    n_unpenalised=("n_fixed", WHOLE),
    fixed_names=TEXTS,
    fixed_map=MATRIX,
    standardised=MATRIX,
    constant=Maybe(VECTOR),
    fixed_variables=TEXTS,
    smooths=ListOf(SMOOTH),
    groupings=("factors", ListOf(GROUPING)),
)
DESIGN = Record(
    Design,
    formulas=TEXTS,
    response=Record(Response, expression=("node", EXPRESSION), outcomes=Maybe(FACTOR), state=ByName(PLAIN)),
    response_variables=TEXTS,
    variables=ByName(VARIABLE),
    functions=("function_names", TEXTS),
    scope=Record(Scope, origin=WHOLE, zone=ZONE, learned=("states", ByName(PLAIN))),
    bases=ListOf(BASIS),
    predictors=ListOf(PREDICTOR),
    notes=TEXTS,
    warnings=TEXTS,
)

# The posterior.

BORDER = OneOf(
    dense=Record(DenseBorder, n_groups=WHOLE, width=WHOLE, n_ancestral=WHOLE, n_root=WHOLE),
    sparse=Record(SparseBorder, width=WHOLE, n_root=WHOLE, starts=INDICES, columns=INDICES),
)
LAYOUT = Record(
    Layout,
    transform=MATRIX,
    shapes=ListOf(ListOf(WHOLE, 2)),
    kept=ListOf(WHOLE),
    levels=ListOf(Record(Level, grouping=("factor", WHOLE), border=BORDER, parents=Maybe(INDICES))),
)
GAUSSIAN = Record(
    StructuredGaussian,
    vars,
    ("layout",),
    mean=VECTOR,
    root_covariance=MATRIX,
    noises=ListOf(REALS),
    slopes=ListOf(REALS),
    anchors=ListOf(MATRIX),
    log_det=NUMBER,
)
POSTERIOR = OneOf(
    mixture=Record(
        MixturePosterior,
        weights=VECTOR,
        components=ListOf(GAUSSIAN),
        component_of_draw=("labels", INDICES),
        hyperparameters=ByName(REALS),
    )
)

# What an update builds on.

PRIORS = Record(
    PriorSpec,
    chosen=(
        "priors",
        Record(Priors, normal=ByName(PAIR), half_t=ByName(PAIR), log_normal=ByName(PAIR), base=TEXT),
    ),
    scales=ListOf(Record(Scaling, centre=NUMBER, unit=NUMBER, reach=NUMBER)),
    fixed_maps=ListOf(MATRIX),
    widened=Maybe(MATRIX),
)
DATA_SUMMARY = Record(
    DataSummary,
    n_rows=WHOLE,
    checksum=VECTOR,
    moments=Record(
        ResponseMoments, count=NUMBER, response=NUMBER, trials=NUMBER, offset=NUMBER, variance=NUMBER
    ),
    links=Converted(_entries(between=ListOf(WHOLE, 2), met=SPARSE), lambda links: links.pairs, Links),
    weighted=FLAG,
    fractional=FLAG,
)
PRODUCTS = Record(
    CrossProducts,
    linear=VECTOR,
    root=MATRIX,
    blocks=ListOf(REALS),
    borders=ListOf(REALS),
    crossings=ListOf(SPARSE),
)
POOLED = Record(
    PseudoObservations,
    shared=MATRIX,
    groups=ListOf(Record(GroupRows, codes=INDICES, values=MATRIX)),
    response=VECTOR,
    trials=VECTOR,
    weights=VECTOR,
    offsets=VECTOR,
    counts=VECTOR,
    scatter=VECTOR,
)
PAST = OneOf(
    exact=Record(
        SufficientStatistics,
        sums=Record(GaussianSums, count=NUMBER, squares=NUMBER, log_constant=NUMBER, products=PRODUCTS),
    ),
    frozen=Record(
        FrozenSites,
        products=PRODUCTS,
        parameters=ByName(Record(LogNormalMessage, linear=NUMBER, precision=NUMBER)),
        log_constant=NUMBER,
        expansion=("point", Record(ExpansionPoint, pull=VECTOR, level=NUMBER)),
        made_at=Maybe(GAUSSIAN),
        pooled=Maybe(POOLED),
    ),
)

FIT = Record(
    FittedModel,
    family=Record(registry.restore, registry.describe, name=TEXT, settings=ByName(PLAIN)),
    design=DESIGN,
    layout=Kept(LAYOUT),
    posterior=POSTERIOR,
    method=TEXT,
    converged=FLAG,
    elbo=VECTOR,
    edf=ByName(NUMBER),
    notes=TEXTS,
    warnings=TEXTS,
    separated=FLAG,
    n_dropped=WHOLE,
    weights_column=PLAIN,
    fingerprint=Maybe(VECTOR),
    priors=("prior_spec", PRIORS),
    data_summary=DATA_SUMMARY,
    past=PAST,
)
COLUMNS = ListOf(ListOf(PLAIN, 2))
ROWS = Record(dict, dict, frame=Record(dict, dict, index=COLUMNS, columns=COLUMNS), weights=Maybe(NUMBERS))
DOCUMENT = Record(dict, dict, fit=FIT, rows=Maybe(ROWS))
