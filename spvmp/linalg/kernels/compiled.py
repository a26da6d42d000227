"""Kernels that numba compiles on first use, so that small fits never import it."""

import sys
import threading
from collections.abc import Callable, Sized
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from spvmp.linalg.kernels import prefetching

_lock = threading.Lock()


class Kernel:
    """A function of plain loops over arrays: compiled once, cached on disk and run without the GIL."""

    def __init__(self, loops: Callable[..., Any]) -> None:
        self.loops = loops
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _lock:
                self._compiled = self._compiled or _jit(self.loops)
        return self._compiled(*arguments)


@cache
def extent(size: int, most: int = 6) -> Sized:
    """An argument whose `len` is `size`. Up to `most` it is a tuple, whose length numba compiles in.

    Loops of a few known steps are unrolled, and run several times faster.
    """
    return (0,) * size if 0 < size <= most else np.empty(size)


def _jit(loops: Callable[..., Any]) -> Any:
    import numba

    _announce_compiling()
    prefetching.teach_numba()
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    compiled: Any = numba.njit(**options)(loops)
    # There may be no folder to write to, and a later numba may move the classes that the cache extends.
    with suppress(RuntimeError, OSError, ImportError):
        from spvmp.linalg.kernels.kernel_cache import KernelCache

        compiled._cache = KernelCache(loops)
    return compiled


@cache
def _announce_compiling() -> None:
    """Say so, once, when a kernel is not found in the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        announced = False

        def on_start(self, compiling: Any) -> None:
            if not self.announced and str(compiling.data["dispatcher"].__module__).startswith("spvmp"):
                self.announced = True
                print("spvmp: compiling kernels for large data; they are then cached.", file=sys.stderr)

        def on_end(self, compiling: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
