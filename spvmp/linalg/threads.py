"""Threads for the kernels, and a truce with BLAS.

Kernels release the GIL and run on a plain thread pool. Unlike numba's own threading layers, that is
safe after a fork and when two fits run at once, and Ctrl-C is heard between tasks.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise, repeat
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from spvmp.arrays import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WORTH_WAKING = 1_000_000  # elements


def thread_count() -> int:
    """The limit in the first of the usual environment variables that is set, else the usable cores."""
    for name in _LIMITS:
        limit = os.environ.get(name, "").split(",")[0].strip()
        if limit.isdecimal() and int(limit) > 0:
            return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="spvmp")


def in_threads(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """`[work(task) for task in tasks]`, shared among the threads.

    The caller takes tasks too, so it never waits for a thread that is slow to wake or busy with another fit.
    """
    if len(tasks) < 2 or (threads := thread_count()) == 1:
        return [work(task) for task in tasks]
    waiting, outcomes = deque(enumerate(tasks)), dict[int, Outcome]()
    settings = np.geterr()  # which are each thread's own

    def drain() -> None:
        try:
            with np.errstate(**settings):
                while (item := _take(waiting)) is not None:
                    outcomes[item[0]] = work(item[1])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    others = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    drain()
    for other in others:
        if not other.cancel():
            other.result()
    return [outcomes[place] for place in range(len(tasks))]


def over_spans(work: Callable[[slice], Outcome], array: Array, size: int, passes: float = 1) -> list[Outcome]:
    """`work` for spans of the array's rows: in threads, unless it is over before another could wake.

    It takes about as long as so many `passes` over the array.
    """
    tasks = spans(len(array), size)
    return in_threads(work, tasks) if passes * array.size >= _WORTH_WAKING else [work(task) for task in tasks]


def _take(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def spans(length: int, size: int) -> list[slice]:
    """Cover `range(length)` with near-equal slices of at most `size`."""
    return _cut(length, max(1, -(-length // max(size, 1))))


def spans_over(length: int, size: int) -> list[slice]:
    """The same with slices of just over `size`, or else with one."""
    return _cut(length, max(1, length // (size + 1)))


def _cut(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * part // count for part in range(count + 1))]


class _Blas:
    """BLAS's thread count is global, so the first user lowers it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] = []
        self._original: list[int] = []

    @contextmanager
    def serial(self) -> Iterator[None]:
        """Keep BLAS to one thread: its idle threads spin, and would starve the kernels."""
        with self._lock:
            if self._users == 0:
                self._libraries = (
                    self._libraries or ThreadpoolController().select(user_api="blas").lib_controllers
                )
                self._original = [library.get_num_threads() for library in self._libraries]
                self._set(repeat(1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._set(self._original)

    @contextmanager
    def threaded(self) -> Iterator[None]:
        """Within `serial`, lend the threads to one large factorisation, if no other fit is running."""
        with self._lock:
            if self._users == 1:
                self._set(repeat(thread_count()))
                try:
                    yield
                finally:
                    self._set(repeat(1))
                return
        yield

    def _set(self, counts: Iterable[int]) -> None:
        for library, count in zip(self._libraries, counts, strict=False):
            library.set_num_threads(count)
            # Since threadpoolctl 3.8, the thread that set OpenBLAS's count must let go before another can.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


blas = _Blas()
