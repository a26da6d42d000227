"""A progress bar that appears only when a fit turns out to be slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

PATIENCE_SECONDS = 1.5


class _Bar:
    """Counts the steps, and names the latest. Their total is not known in advance."""

    def __init__(self, delay: float) -> None:
        self._due = time.monotonic() + delay
        self._steps = 0
        self._bar: Any = None

    def step(self, stage: str) -> None:
        self._steps += 1
        if self._bar is not None:
            self._bar.set_postfix_str(stage, refresh=False)
            self._bar.update()
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            layout = "spvmp: step {n_fmt} [{elapsed}{postfix}]"
            self._bar = tqdm(initial=self._steps, postfix=stage, bar_format=layout, leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _someone_is_watching() -> bool:
    """Whether the error stream is a terminal or a notebook, and not a log."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(getattr(stream, "isatty", bool)())


@contextmanager
def reporter(progress: bool | None) -> Iterator[Callable[[str], None] | None]:
    """What to call at each step of a fit, or None if nothing is to be shown."""
    if not (_someone_is_watching() if progress is None else progress):
        yield None
        return
    bar = _Bar(0 if progress else PATIENCE_SECONDS)
    try:
        yield bar.step
    finally:
        bar.close()
