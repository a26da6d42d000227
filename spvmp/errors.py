"""The one error and the one warning that users see."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class SpvmpError(ValueError):
    """A refusal: the message names the cause and, where there is one, the way out."""


class SpvmpWarning(UserWarning):
    """A result was returned, but there is something to know before trusting it."""


def warn(message: str) -> None:
    """Issue a `SpvmpWarning` that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and str(Path(frame.f_code.co_filename).parent).startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, SpvmpWarning, stacklevel=depth)
