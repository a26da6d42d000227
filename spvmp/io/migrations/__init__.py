"""Each older version of the saved format, turned into the next. They work on plain data and arrays."""

from spvmp.io.migrations.version_1 import from_version_1

__all__ = ["from_version_1"]
