"""The families by name."""

from dataclasses import MISSING, fields
from difflib import get_close_matches
from typing import TypeVar

from spvmp.errors import SpvmpError
from spvmp.families.base import Family

FAMILIES: dict[str, type[Family]] = {}
_ALIASES = {"binomial": "logistic"}

Kind = TypeVar("Kind", bound=type[Family])


def register(family: Kind) -> Kind:
    """Make a family known by its `name`, to `spvmp.fit` and to `spvmp.load`."""
    taken = FAMILIES.get(family.name)
    if taken is not None and taken.__module__ != family.__module__:
        raise SpvmpError(f"There is already a family called {family.name!r}. Give this one another name.")
    FAMILIES[family.name] = family
    return family


def resolve(family: object) -> Family:
    """The family that a user's `family` argument means. One that needs a setting is given as an object."""
    if isinstance(family, Family):
        return family
    needs = {
        name: [each.name for each in fields(kind) if each.default is MISSING]
        for name, kind in FAMILIES.items()
    }
    names = [*(name for name in FAMILIES if not needs[name]), *_ALIASES]
    if isinstance(family, str) and family in names:
        return FAMILIES[_ALIASES.get(family, family)]()
    hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(str(family).lower(), names, 1))
    objects = [
        f"spvmp.{FAMILIES[name].__name__}({', '.join(needs[name])})" for name in FAMILIES if needs[name]
    ]
    raise SpvmpError(
        f"Unknown family {family!r}.{hint} The families are {', '.join([*map(repr, names), *objects])}."
    )
