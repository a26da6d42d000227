"""The one error and the one warning that users see."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class SpvmpError(ValueError):
    """A refusal: the message names the cause and, where there is one, the way out.

    Examples
    --------
    >>> spvmp.datasets.load("cars")
    Traceback (most recent call last):
    spvmp.errors.SpvmpError: There is no data set 'cars'. Did you mean 'cars93'? ...
    """


class SpvmpWarning(UserWarning):
    """A result was returned, but there is something to know before trusting it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=spvmp.SpvmpWarning):  # stop at any doubt
    ...     fit = spvmp.fit("MPG.city ~ Weight", spvmp.datasets.load("cars93"))
    """


def warn(message: str) -> None:
    """Issue a `SpvmpWarning` that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and str(Path(frame.f_code.co_filename).parent).startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, SpvmpWarning, stacklevel=depth)
