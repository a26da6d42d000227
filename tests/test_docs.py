"""Every example in the README, the docs, the vignettes and the docstrings runs."""

import doctest
import importlib
import io
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spvmp

ROOT = Path(__file__).resolve().parent.parent
BUILD = runpy.run_path(str(ROOT / "vignettes" / "build.py"))
PAGES = BUILD["pages"]()
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("spvmp/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def short(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_the_blocks_run(page):
    outcomes = BUILD["run"](page)
    assert len(outcomes) == page.read_text(encoding="utf-8").count("```python"), "a block was passed over"
    for outcome in outcomes:
        if outcome.block["image"]:
            assert outcome.figure is not None, f"no figure for {outcome.block['image']}"
            outcome.figure.savefig(io.BytesIO(), format="png", dpi=30)
        if outcome.block["printed"] is not None:
            assert outcome.block["printed"].strip(), "run vignettes/build.py to fill in the output"
            assert outcome.printed.strip()


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_the_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::spvmp.errors.SpvmpWarning")
@pytest.mark.parametrize("name", MODULES)
def test_the_docstring_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(
        importlib.import_module(name),
        extraglobs={"spvmp": spvmp, "np": np, "pd": pd},
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
        verbose=False,
    )
    assert results.attempted > 0
    assert results.failed == 0


def test_rebuilding_refreshes_output_and_figures(tmp_path):
    page = tmp_path / "page.md"
    first = "```python\nx = 6\nx * 7\n```\n\n```text\n{}\n```\n\n"
    second = "```python\nfrom matplotlib.figure import Figure\nFigure((x, 1))\n```\n\n![A plot](a.png)\n"
    page.write_text(first.format("stale") + second)
    BUILD["rebuild"](page)
    assert page.read_text() == first.format(42) + second
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
