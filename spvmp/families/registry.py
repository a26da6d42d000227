"""The families by name."""

from dataclasses import MISSING, fields
from difflib import get_close_matches
from typing import Any, TypeVar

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


def describe(family: Family) -> dict[str, Any]:
    """The `name` and `settings` from which `restore` makes this family again."""
    own, held = type(family), FAMILIES.get(family.name, Family)
    # An unregistered subclass would otherwise come back as the family whose name it inherits.
    if (own.__module__, own.__qualname__) != (held.__module__, held.__qualname__):
        raise SpvmpError(
            f"A fit can be saved only if its family is registered. Give {own.__name__} a name of its own, "
            "and decorate it with @register."
        )
    return {"name": family.name, "settings": family.settings()}


def restore(name: str, settings: dict[str, Any]) -> Family:
    if name not in FAMILIES:
        raise SpvmpError(f"This fit has the family {name!r}. Import the module that registers it.")
    return FAMILIES[name].from_settings(settings)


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
