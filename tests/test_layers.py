"""Imports run down the layers, and the heavy libraries load only when they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "spvmp"

# From the top. A module may import from its own layer and from those below it.
LAYERS = [
    "quickstart",
    "sklearn",
    "__init__",
    "api",
    "toolkit",
    "plots",
    "io",
    "online",
    "cluster",
    "results",
    "posterior",
    "compiler",
    "design",
    "formula",
    "inference",
    "fragments",
    "families",
    "distributions",
    "linalg",
    "arguments",
    "datasets",
    "errors",
    "arrays",
]
TABLES = {"pandas", "formulaic", "narwhals"}
ENGINE = {"spvmp.inference", "spvmp.fragments", "spvmp.distributions"}
KNOWS_NOTHING_OF = {
    "plots": ENGINE | {"spvmp.linalg", "spvmp.compiler"},
    "compiler": TABLES,
    "design": ENGINE,
    "formula": ENGINE | {"pandas"},
    "inference": TABLES,
    "fragments": TABLES,
    "distributions": TABLES,
    "linalg": TABLES,
}


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(node, package):
    """The dotted names that a syntax tree imports when it runs, inside functions too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) + 1 - node.level] if node.level else ()
        yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)
    typing_only = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if typing_only else ast.iter_child_nodes(node):
        yield from imports(child, package)


def faults(layer, source, package):
    """The imports that reach above the layer, or into something that it must not know."""
    found = []
    for name in imports(ast.parse(source), package):
        top, second, *_ = [*name.split("."), "__init__"]
        target = second if second in LAYERS else "__init__"
        upward = top == "spvmp" and LAYERS.index(target) < LAYERS.index(layer)
        if upward or {top, f"{top}.{second}"} & KNOWS_NOTHING_OF.get(layer, set()):
            found.append(name)
    return found


def test_every_module_is_in_a_layer():
    assert {layer_of(path) for path in PACKAGE.rglob("*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down(layer):
    for path in PACKAGE.rglob("*.py"):
        if layer_of(path) == layer:
            package = path.parent.relative_to(ROOT).parts
            assert faults(layer, path.read_text(encoding="utf-8"), package) == [], path


@pytest.mark.parametrize(
    "source",
    [
        "import spvmp",
        "from ..design import learn",
        "def f():\n  from spvmp import api",
        "import pandas as pd",
    ],
)
def test_a_wrong_import_is_noticed(source):
    assert faults("linalg", source, ("spvmp", "linalg"))


def test_a_small_fit_loads_no_heavy_library():
    script = """
import sys, spvmp
fit = spvmp.fit("Reaction ~ s(Days) + (1 | Subject)", spvmp.datasets.load("sleepstudy"))
str(fit.summary()), fit.predict()
print(*sorted({"arviz", "dask", "matplotlib", "numba", "polars", "sklearn", "tqdm"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
