"""Run the Python blocks of Markdown pages, and refresh the output and figures printed beneath them.

    python vignettes/build.py [PAGE.md ...]     every page if none is named

A page's blocks share one namespace. A `text` block straight after a Python block receives what that
block prints, with the value of its last line as in a notebook. An image straight after either
receives the figure that the last line returns.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from spvmp.errors import SpvmpWarning

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```$"
    r"(?:\n+```text\n(?P<printed>.*?)^```$)?"
    r"(?:\n+!\[[^\n]*?\]\((?P<image>[^)\n]+)\))?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Outcome:
    """What one block did."""

    block: re.Match[str]
    printed: str
    figure: Figure | None


def pages() -> list[Path]:
    """The README, the guide for contributors, the docs and the vignettes."""
    patterns = "README.md", "CONTRIBUTING.md", "docs/**/*.md", "vignettes/*.md"
    return [page for pattern in patterns for page in sorted(ROOT.glob(pattern))]


def run(page: Path) -> list[Outcome]:
    """Run the page's blocks in order, in a folder that is thrown away with whatever they save."""
    text, name = page.read_text(encoding="utf-8"), str(page.resolve())
    namespace: dict[str, Any] = {"__name__": "__main__"}
    outcomes = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in BLOCK.finditer(text):
            # Leading blank lines make a traceback give the page's own line numbers.
            source = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
            with _captured() as output:
                value = _evaluate(source, name, namespace)
                if value is not None and not isinstance(value, Figure):
                    print(value)
            outcomes.append(Outcome(block, output.getvalue(), value if isinstance(value, Figure) else None))
    return outcomes


def _evaluate(source: str, name: str, namespace: dict[str, Any]) -> Any:
    """Run the statements, and return the value of the last if it is an expression."""
    tree = ast.parse(source, name)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, name, "exec"), namespace)
    return eval(compile(ast.Expression(last.value), name, "eval"), namespace) if last else None


@contextlib.contextmanager
def _captured() -> Iterator[io.StringIO]:
    """Collect what is printed, with warnings where a reader would see them."""
    output = io.StringIO()
    wide = pd.option_context("display.width", 120, "display.max_columns", None)
    with contextlib.redirect_stdout(output), warnings.catch_warnings(), wide:
        warnings.simplefilter("always", SpvmpWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        yield output


def rebuild(page: Path) -> None:
    """Write fresh output into the page, and fresh figures beside it."""
    outcomes = run(page)
    text = original = page.read_text(encoding="utf-8")
    for outcome in reversed(outcomes):
        block = outcome.block
        if block["printed"] is not None:
            lines = "".join(line.rstrip() + "\n" for line in outcome.printed.splitlines())
            text = text[: block.start("printed")] + lines + text[block.end("printed") :]
        elif "Warning: " in outcome.printed:
            print(f"{page.name} does not show this:\n{outcome.printed}", file=sys.stderr)
        if block["image"] and outcome.figure:
            _save(outcome.figure, page.parent / block["image"])
    if text != original:
        page.write_text(text, encoding="utf-8")


def _save(figure: Figure, path: Path) -> None:
    """A palette PNG is a third of the size, which matters for files that are committed."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    path.parent.mkdir(exist_ok=True)
    Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    for chosen in [Path(argument) for argument in sys.argv[1:]] or pages():
        rebuild(chosen)
