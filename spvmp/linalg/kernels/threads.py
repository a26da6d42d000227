"""Threads for the kernels, and a truce with BLAS.

Kernels release the GIL and run on a plain thread pool. Unlike numba's own threading layers, that is
safe after a fork and when two fits run at once, and Ctrl-C is heard between tasks.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from itertools import pairwise, repeat
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from spvmp.arrays import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_BLAS_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LIMITS = ("NUMBA_NUM_THREADS", *_BLAS_LIMITS)
_WORTH_WAKING = 1_000_000  # elements


def thread_count() -> int:
    """The limit in the first of the usual environment variables that is set, else the usable cores.

    A lower limit from `threadpool_limits` holds too. It shows as fewer threads than BLAS would start with.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = next(_limits(_LIMITS), cores)
    allowed = min(blas.callers_counts(), default=cores)
    return min(wanted, allowed) if allowed < min([cores, *_limits(_BLAS_LIMITS)]) else wanted


def _limits(names: Iterable[str]) -> Iterator[int]:
    settings = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return (int(each) for each in settings if each.isdecimal() and int(each) > 0)


@cache
def _pool(process: int, threads: int) -> futures.Executor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return futures.ThreadPoolExecutor(threads, thread_name_prefix="spvmp")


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

    def assist(busy: Any) -> None:
        with busy:
            try:
                drain()
            except BaseException as error:
                errors.append(error)

    # Locks stand in for futures, because a submission that fails to start a thread may still be run.
    assistants, errors = (
        [threading.Lock() for _ in range(min(threads, len(tasks)) - 1)],
        list[BaseException](),
    )
    # Pools refuse work once the main thread has ended. The caller then does it all.
    with suppress(RuntimeError):
        for busy in assistants:
            _pool(os.getpid(), threads - 1).submit(assist, busy)
    drain()
    for busy in assistants:
        with busy:
            if errors:
                raise errors[0]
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
        self._original: list[int] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def callers_counts(self) -> list[int]:
        """Each library's number of threads, as it is outside `serial`."""
        return self._original if self._users else [each.get_num_threads() or 1 for each in self._libraries]

    @contextmanager
    def serial(self) -> Iterator[None]:
        """Keep BLAS to one thread: its idle threads spin, and would starve the kernels."""
        with self._lock:
            if self._users == 0:
                self._original = self.callers_counts()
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
                self._set(min(count, thread_count()) for count in self._original)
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
