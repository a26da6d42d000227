"""The reference page covers the whole public interface."""

import inspect
import re
from pathlib import Path

import pytest

import spvmp

PAGE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
PUBLIC = {f"spvmp.{name}": getattr(spvmp, name) for name in spvmp.__all__} | {
    f"{owner.__name__.lower()}.{name}": member
    for owner in (spvmp.Fit, spvmp.Model)
    for name, member in inspect.getmembers(owner)
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_name_is_documented_with_its_arguments(name):
    member = PUBLIC[name]
    assert inspect.getdoc(member)
    assert re.search(rf"`{re.escape(name)}\b", PAGE)
    if inspect.isfunction(member):
        written = re.search(rf"`{re.escape(name)}\((.*?)\)`", PAGE)
        arguments = [each for each in inspect.signature(member).parameters if each != "self"]
        assert re.findall(r"(?:^|, )\**(\w+)", written[1]) == arguments
