"""One reader for each shape of response. Importing a module registers its reader."""

from spvmp.design.responses import counts, survival
from spvmp.design.responses.base import Response

__all__ = ["Response", "counts", "survival"]
