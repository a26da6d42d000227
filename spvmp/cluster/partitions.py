"""Totals over the partitions of a Dask frame, as ordinary Dask graphs on the user's own scheduler.

A sum by group can be as large as a partition, so few should travel. Partitions that can be read
without one another, as from files, are dealt into one *lane* for each thread. A lane is one task, which
reads its partitions in turn and keeps a running total. Any other partition is a lane to itself.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.task_spec import Alias, DataNode, Task
from dask.typing import Key

from spvmp.cluster.serialization import pack, unpack
from spvmp.linalg.kernels.threads import blas, spans

# The most totals that one task, or the client, adds up.
_FAN_IN = 4

Add = Callable[[Any, Any], Any]
# Makes any number of parts from one, such as none from an empty one.
Step = Callable[[Any], Iterable[Any]]


@dataclass(frozen=True)
class Partitions:
    """Each lane is an iterable of parts once Dask has evaluated it. The `steps` are still to be applied."""

    lanes: Sequence[Any]
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, frame: Any) -> "Partitions":
        parts = frame.to_delayed()
        graphs = _separate_graphs(dict(parts[0].dask), [part.key for part in parts])
        if graphs is None:
            return cls([[part] for part in parts])
        return cls(
            [_LazyPartitions(graphs[span]) for span in spans(len(parts), -(-len(parts) // _thread_count()))]
        )

    def then(self, step: Step) -> "Partitions":
        return Partitions(self.lanes, (*self.steps, step))

    def kept(self) -> "Partitions":
        """The same parts, made once and held by the workers for as long as this object lives."""
        steps = pack(self.steps)
        return Partitions(dask.persist(*(dask.delayed(_make_all)(lane, steps) for lane in self.lanes)))

    def total(self, function: Callable[[Any], Any], add: Add = operator.add) -> Any:
        """The sum of `function` over the parts, or None if there are none."""
        return _sum(map(unpack, _compute(self._totals(function, add))), add)

    def conclude(self, function: Callable[[Any], Any], conclusion: Callable[[Any], Any]) -> Any:
        """`conclusion` of the total, which itself never leaves the workers."""
        totals = self._totals(function, operator.add)
        return _compute([dask.delayed(_conclude)(pack(conclusion), *totals)])[0]

    def _totals(self, function: Callable[[Any], Any], add: Add) -> list[Any]:
        job: Any = pack((self.steps, function, add, np.geterr()))
        if len(self.lanes) > 2 * _thread_count():
            # Sent once to each worker. A few tasks carry their own, or they would all queue where it is.
            job = dask.delayed(job, traverse=False)
        totals = [dask.delayed(_fold)(lane, job) for lane in self.lanes]
        while len(totals) > _FAN_IN:
            totals = [
                dask.delayed(_combine)(pack(add), *totals[span]) for span in spans(len(totals), _FAN_IN)
            ]
        return totals


class _LazyPartitions:
    """Partitions that are each computed only when their turn comes."""

    def __init__(self, graphs: Sequence[tuple[Mapping[Key, Any], Key]]) -> None:
        self.graphs = graphs

    def __iter__(self) -> Iterator[Any]:
        return (dask.get(graph, key) for graph, key in self.graphs)


def _separate_graphs(graph: dict[Key, Any], keys: list[Key]) -> list[Any] | None:
    """Each key with the tasks that it needs, unless some are shared or have already been run elsewhere.

    A special kind of task, such as the barrier of a shuffle between workers, needs the scheduler.
    """
    found = []
    for key in keys:
        own: dict[Key, Any] = {}
        wanted = {key}
        while wanted:
            name = wanted.pop()
            own[name] = graph.pop(name, None)
            if type(own[name]) not in (Task, Alias, DataNode):
                return None
            wanted |= own[name].dependencies - own.keys()
        found.append((own, key))
    return found


def _thread_count() -> int:
    client = getattr(get_scheduler(), "__self__", None)
    if client is None:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)
    return max(sum(client.nthreads().values()), 1)


def _compute(tasks: list[Any]) -> tuple[Any, ...]:
    # What makes the graph large is the posterior, which has to be sent whatever Dask advises.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        return dask.compute(*tasks, optimize_graph=False)


def _made(parts: Iterable[Any], steps: Sequence[Step]) -> Iterable[Any]:
    if not steps:
        return parts
    return _made(chain.from_iterable(map(steps[0], parts)), steps[1:])


def _sum(values: Iterable[Any], add: Add) -> Any:
    total = None
    for value in values:
        if value is not None:
            total = value if total is None else add(total, value)
        del value  # or it would be held while the next is made
    return total


def _make_all(lane: Iterable[Any], steps: bytes) -> list[Any]:
    with blas.serial():
        return list(_made(lane, unpack(steps)))


def _fold(lane: Iterable[Any], job: bytes) -> bytes:
    # In two steps, so that the job's arrays are freed before the total is copied.
    return pack(_run(lane, job))


def _run(lane: Iterable[Any], job: bytes) -> Any:
    steps, function, add, on_overflow = unpack(job)
    with blas.serial(), np.errstate(**on_overflow):
        return _sum(map(function, _made(lane, steps)), add)


def _combine(add: bytes, *totals: bytes) -> bytes:
    return pack(_sum(map(unpack, totals), unpack(add)))


def _conclude(conclusion: bytes, *totals: bytes) -> Any:
    with blas.serial():
        return unpack(conclusion)(_sum(map(unpack, totals), operator.add))
