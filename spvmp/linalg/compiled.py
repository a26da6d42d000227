"""Kernels that numba compiles on first use, so that small fits never import it."""

import sys
import threading
from collections.abc import Callable
from typing import Any

_lock = threading.Lock()


class Kernel:
    """A function of plain loops over arrays: compiled once, cached on disk and run without the GIL."""

    _announced = False

    def __init__(self, loops: Callable[..., Any]) -> None:
        self.loops = loops
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _lock:
                if self._compiled is None:
                    return self._first_call(arguments)
        return self._compiled(*arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        import numba
        from numba.core import event

        class Announcer(event.Listener):
            def on_start(self, _: Any) -> None:
                if not Kernel._announced:
                    Kernel._announced = True
                    print("spvmp: compiling kernels for large data; they are then cached.", file=sys.stderr)

            def on_end(self, _: Any) -> None:
                pass

        options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
        try:
            compiled = numba.njit(cache=True, **options)(self.loops)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            compiled = numba.njit(**options)(self.loops)
        with event.install_listener("numba:compile", Announcer()):
            outcome = compiled(*arguments)
        self._compiled = compiled
        return outcome
