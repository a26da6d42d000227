"""Everything public has a NumPy-style docstring, and a place in the reference."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import spvmp
import spvmp.sklearn

PAGES = (Path(__file__).parents[2] / "docs" / "reference").glob("*.md")
LISTED = {name for page in PAGES for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)}
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module, names in [
        (spvmp, spvmp.__all__),
        (spvmp.toolkit, spvmp.toolkit.__all__),
        (spvmp.sklearn, spvmp.sklearn.__all__),
        (spvmp.datasets, ["load", "names"]),
    ]
    for name in names
    if not inspect.ismodule(getattr(module, name))
}
# Users get these from a call, and never construct them.
RETURNED = spvmp.Fit, spvmp.Model, spvmp.toolkit.Result
FRONT = "spvmp.api", "spvmp.toolkit", "spvmp.sklearn"


def members(owner):
    """What a class offers to users, which leaves out what it has from the engine or from scikit-learn."""
    inner = [base for base in owner.__mro__ if not base.__module__.startswith(FRONT)]
    if any(base.__module__.startswith("spvmp") for base in inner):
        return {}
    return {
        name: member
        for name, member in inspect.getmembers(owner)
        if not name.startswith("_")
        and not any(hasattr(base, name) for base in inner)
        and not re.fullmatch(r"set_\w+_request", name)
    }


MEMBERS = {
    f"{path}.{name}": member
    for path, owner in NAMES.items()
    if inspect.isclass(owner)
    for name, member in members(owner).items()
}
CALLABLES = NAMES | {name: each for name, each in MEMBERS.items() if inspect.isfunction(each)}
PROPERTIES = {name: each for name, each in MEMBERS.items() if isinstance(each, property | cached_property)}


def arguments(member):
    if member in RETURNED or (inspect.isclass(member) and issubclass(member, Exception)):
        return []
    return [name for name in inspect.signature(member).parameters if name != "self"]


@pytest.mark.parametrize("name", CALLABLES)
def test_each_callable_follows_the_numpy_convention(name):
    member = CALLABLES[name]
    opening, *rest = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.cleandoc(member.__doc__))
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    assert re.match(r"[^\n]+\.(\n\n|$)", opening), "it opens with a summary of one line"

    entries = re.findall(r"^([^\s:][^:\n]*)(?::.*)?\n    \S", sections.get("Parameters", ""), re.MULTILINE)
    assert re.findall(r"\w+", " ".join(entries)) == arguments(member)

    returns = inspect.isfunction(member) and member.__annotations__["return"] not in (None, "None")
    assert ("Returns" in sections) == returns
    # An abstract method is shown in its class's example.
    assert ">>>" in sections.get("Examples", "") or getattr(member, "__isabstractmethod__", False)


@pytest.mark.parametrize("name", PROPERTIES)
def test_each_property_is_described(name):
    assert PROPERTIES[name].__doc__


def test_the_reference_lists_every_public_name():
    assert set(NAMES) == LISTED
