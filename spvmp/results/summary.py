"""A fit's summary, laid out for a terminal and for a notebook."""

import html
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, isfinite, log10

from spvmp.arguments import tails
from spvmp.design import Design
from spvmp.design.records import Smooth
from spvmp.families import Family
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel
from spvmp.results.diagnostics.variance_explained import quick_shares
from spvmp.results.effects import evidence, parameters

Fact = tuple[str, str]
# The heading, then the rows.
Table = list[list[str]]

_WIDTH = 100
_ABOUT_A_TERM = re.compile(r"(.+?[)\]])((?:: | is | has | leaves ).+)")


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Fit.summary` returns. Print it, or leave it as a notebook cell's value."""

    _facts: list[Fact]
    _tables: list[Table]
    _remarks: list[Fact]

    def __repr__(self) -> str:
        remarks = [
            textwrap.fill(
                f"{kind}: {text}",
                _WIDTH,
                subsequent_indent="  ",
                break_on_hyphens=False,
                break_long_words=False,
            )
            for kind, text in self._remarks
        ]
        sections = [fact_lines(self._facts), *map(_table_lines, self._tables), remarks]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def _repr_html_(self) -> str:
        facts = "<br>".join(map(_fact_html, self._facts))
        remarks = "".join(f"<p>{_fact_html(remark)}</p>" for remark in self._remarks)
        tables = "".join(map(_table_html, self._tables))
        # These classes keep MathJax from reading a name such as $x$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{facts}</p>{tables}{remarks}</div>'


@blas.serial()
def summarise(model: FittedModel, level: float) -> Summary:
    design = model.design
    sweeps = f"{len(model.elbo)} sweep{'s' * (len(model.elbo) != 1)}"
    outcome = f"converged in {sweeps}" if model.converged else f"NOT converged after {sweeps}"
    facts = model_facts(design, model.family, model.n_obs, model.n_dropped)
    facts.append(("Method", f"{model.method}, {outcome}"))
    if shares := quick_shares(model):
        facts.append(("Explains", ", ".join(f"{name} {share:.2f}" for name, share in shares.items())))
    estimates = [["Parameter", "mean", "sd", *(f"{100 * tail:.6g}%" for tail in tails(level))]]
    for name, values in zip(
        parameters.names(model), parameters.summaries(model, level).tolist(), strict=True
    ):
        estimates.append([name, *_rounded(values)])
    smooths, tail = [["Smooth", "edf", "max", "tail probability"]], evidence.of_smooths(model)
    for predictor in design.predictors:
        smooths += [
            [each.name, f"{model.edf[each.name]:.1f}", str(dimension(each)), _probability(tail[each.name])]
            for each in predictor.smooths
        ]
    remarks = [("Note", note) for note in (*_merged(design.notes), *model.notes)]
    remarks += [("Warning", warning) for warning in (*design.warnings, *model.warnings)]
    return Summary(facts, [table for table in (estimates, smooths) if len(table) > 1], remarks)


def _merged(notes: Sequence[str]) -> list[str]:
    """One note for all the terms that share a remark."""
    subjects: dict[str, list[str]] = {}
    for note in notes:
        found = _ABOUT_A_TERM.fullmatch(note)
        subjects.setdefault(found[2] if found else note, []).extend([found[1]] if found else [])
    return [
        "".join(terms) + remark if len(terms) < 2 else f"{', '.join(terms)}: {_each(remark)}"
        for remark, terms in subjects.items()
    ]


def _each(remark: str) -> str:
    return remark.removeprefix(": ") if remark.startswith(":") else f"each{remark}"


def _probability(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.{4 if value < 0.01 else 2 if value > 0.1 else 3}f}"


def dimension(smooth: Smooth) -> int:
    """The most degrees of freedom that a smooth can use."""
    columns = {column for each in smooth.penalties for column in range(each.columns.start, each.columns.stop)}
    return smooth.n_linear + len(columns)


def model_facts(design: Design, family: Family, n_obs: int, n_dropped: int) -> list[Fact]:
    """What can be said before fitting."""
    success = "" if design.success is None else f"; success is {design.response_name} = {design.success}"
    dropped = f"{n_dropped:,} dropped for missing values" if n_dropped else "none dropped"
    facts = [("Formula", formula) for formula in design.formulas]
    facts += [
        ("Family", f"{family.label}, {family.link.name} link{success}"),
        ("Rows", f"{n_obs:,} used, {dropped}"),
        *design.response.reader.facts(design.response),
    ]
    groups = {factor.name: factor.n_groups for predictor in design.predictors for factor in predictor.factors}
    if groups:
        facts.append(("Groups", ", ".join(f"{name} ({count:,})" for name, count in groups.items())))
    return facts


def term_facts(design: Design) -> list[Fact]:
    """The coefficients that a design has, by kind."""
    predictors = design.predictors
    kinds = {
        "Fixed": [parameters.qualified(each, name) for each in predictors for name in each.fixed_names],
        "Smooths": [
            f"{smooth.name} ({dimension(smooth)} coefficients)"
            for each in predictors
            for smooth in each.smooths
        ],
    }
    return [(kind, ", ".join(names)) for kind, names in kinds.items() if names]


def fact_lines(facts: Sequence[Fact]) -> list[str]:
    width = max(len(label) for label, _ in facts) + 2
    return [f"{label + ':':{width}}{text}" for label, text in facts]


def _rounded(values: list[float]) -> list[str]:
    """Four summaries, to three digits of the sd, or of the interval if a long tail inflates the sd."""
    _, sd, lower, upper = values
    spread = min(sd, upper - lower)
    if not (isfinite(spread) and spread > 0):
        return [f"{value:.4g}" for value in values]
    last = floor(log10(spread)) - 2

    def written(value: float) -> str:
        if not isfinite(value) or (last >= -7 and abs(value) < 1e9):
            return f"{value:z.{max(-last, 0)}f}"
        return f"{value:.{min(max(floor(log10(abs(value) or spread)) - last, 0), 12)}e}"

    return [written(value) for value in values]


def _table_lines(table: Table) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table]


def _table_html(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        name, *rest = map(html.escape, cells)
        numbers = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in rest)
        return f'<tr><th style="text-align: left">{name}</th>{numbers}</tr>'

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _fact_html(fact: Fact) -> str:
    return f"<b>{fact[0]}:</b> {html.escape(fact[1])}"
