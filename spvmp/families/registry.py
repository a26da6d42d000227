"""The families by name."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from difflib import get_close_matches
from typing import Any, TypeVar

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.families.base import Family

FAMILIES: dict[str, type[Family]] = {}
# Those that are made from another family, and that only a saved fit names.
_WRAPPERS: dict[str, type[Family]] = {}
_ALIASES = {"binomial": "logistic"}

Kind = TypeVar("Kind", bound=type[Family])


def register(family: Kind) -> Kind:
    """Make a family known by its `name`, to `spvmp.fit` and to `spvmp.load`."""
    taken = FAMILIES.get(family.name)
    if taken is not None and taken.__module__ != family.__module__:
        raise SpvmpError(f"There is already a family called {family.name!r}. Give this one another name.")
    FAMILIES[family.name] = family
    return family


def register_wrapper(name: str) -> Callable[[Kind], Kind]:
    """Make a family that holds another known to `spvmp.load` alone."""

    def add(family: Kind) -> Kind:
        _WRAPPERS[name] = family
        return family

    return add


def describe(family: Family) -> dict[str, Any]:
    """The `name` and `settings` from which `restore` makes this family again."""
    # By class, or an unregistered subclass would come back as the family whose name it inherits.
    names = {(kind.__module__, kind.__qualname__): name for name, kind in (FAMILIES | _WRAPPERS).items()}
    own = type(family)
    if (name := names.get((own.__module__, own.__qualname__))) is None:
        raise SpvmpError(
            f"A fit can be saved only if its family is registered. Give {own.__name__} a name of its own, "
            "and decorate it with @register."
        )
    settings = family.settings()
    inner = {key: {"family": describe(each)} for key, each in settings.items() if isinstance(each, Family)}
    return {"name": name, "settings": settings | inner}


def restore(name: str, settings: dict[str, Any]) -> Family:
    if (kind := (FAMILIES | _WRAPPERS).get(name)) is None:
        raise SpvmpError(f"This fit has the family {name!r}. Import the module that registers it.")
    inner = {
        key: restore(**each["family"])
        for key, each in settings.items()
        if isinstance(each, dict) and each.keys() == {"family"}
    }
    return kind.from_settings(settings | inner)


def resolve(family: object) -> Family:
    """The family that a user's `family` argument means. One that needs a setting is given as an object."""
    if isinstance(family, Family):
        return family
    needs = {
        name: [
            each.name for each in fields(kind) if each.default is MISSING and each.default_factory is MISSING
        ]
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


def families_for(refusing: Family, y: Array) -> str:
    """Up to two families that take a response which this one does not, as a user would write them."""
    names = [name for name in refusing.alternatives if not FAMILIES[name]().invalid(y).any()] or ["gaussian"]
    return "family=" + " or ".join(f'"{name}"' for name in names[:2])
