"""The package's structure: imports run down the layers, in no cycle, and heavy libraries load late."""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from inspect import signature
from pathlib import Path

import pytest

from spvmp import Fit, toolkit
from spvmp.plots.protocol import FitTables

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
MOST_MODULES = 18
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
    """The dotted names that a syntax tree imports, inside functions and for annotations too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) + 1 - node.level] if node.level else ()
        yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)
    for child in ast.iter_child_nodes(node):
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


def package_sources():
    return {
        path.relative_to(ROOT).with_suffix("").parts: path.read_text(encoding="utf-8")
        for path in PACKAGE.rglob("*.py")
    }


def cycle(sources):
    """Modules that import each other in a ring, if any do. `sources` is keyed by the parts of each path."""
    names = {parts: ".".join(parts).removesuffix(".__init__") for parts in sources}
    modules, graph = set(names.values()), TopologicalSorter()
    for parts, source in sources.items():
        for name in imports(ast.parse(source), parts[:-1]):
            module = name if name in modules else name.rpartition(".")[0]
            if module in modules and module != names[parts]:
                graph.add(names[parts], module)
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def namesakes(sources, faces=()):
    """The layers of each class name that several define. The toolkit's `faces` do not count."""
    layers = defaultdict(set)
    for (_, layer, *_), source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ClassDef) and not (layer == "toolkit" and node.name in faces):
                layers[node.name].add(layer)
    return {name: sorted(found) for name, found in layers.items() if len(found) > 1}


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
        "if TYPE_CHECKING:\n  from spvmp.api.fit import Fit",
    ],
)
def test_a_wrong_import_is_noticed(source):
    assert faults("linalg", source, ("spvmp", "linalg"))


def test_no_modules_import_each_other():
    assert cycle(package_sources()) == []


def test_a_cycle_through_an_annotation_is_noticed():
    sources = {("p", "a"): "from p import b", ("p", "b"): "from .c import C", ("p", "c"): ""}
    assert cycle(sources) == []
    sources["p", "c"] = "if TYPE_CHECKING:\n  from p.a import A"
    assert set(cycle(sources)) == {"p.a", "p.b", "p.c"}


def test_no_folder_is_too_large_to_take_in():
    counts = Counter("/".join(parts[:-1]) for parts in package_sources())
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_classes_in_different_layers_have_different_names():
    assert namesakes(package_sources(), toolkit.__all__) == {}


def test_a_shared_name_is_noticed_unless_it_is_a_face_of_the_toolkit():
    sources = {("spvmp", layer, "a"): "class A: ..." for layer in ("toolkit", "linalg")}
    assert namesakes(sources) == {"A": ["linalg", "toolkit"]}
    assert namesakes(sources, ["A"]) == {}


def test_a_fit_offers_all_that_the_plots_ask_of_it():
    for name, asked in vars(FitTables).items():
        if not name.startswith("_"):
            offered = getattr(Fit, name)
            if callable(asked):
                assert set(signature(asked).parameters) <= set(signature(offered).parameters), name


def test_a_small_fit_loads_no_heavy_library():
    script = """
import sys, spvmp
fit = spvmp.fit("Reaction ~ s(Days) + (1 | Subject)", spvmp.datasets.load("sleepstudy"))
str(fit.summary()), fit.predict()
print(*sorted({"arviz", "dask", "matplotlib", "numba", "polars", "sklearn", "tqdm"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
