"""Fits under other options than the default, which no public call takes."""

from dataclasses import replace

from spvmp.inference import engine
from spvmp.inference.options import DEFAULTS


def options(**changes):
    """The defaults with these changes. A dict changes the fields of a section."""
    changed = {
        name: replace(getattr(DEFAULTS, name), **change) if isinstance(change, dict) else change
        for name, change in changes.items()
    }
    return replace(DEFAULTS, **changed)


def use(monkeypatch, **changes):
    """Make them the options of every fit in this test."""
    monkeypatch.setattr(engine, "DEFAULTS", options(**changes))
