"""Iterate the non-conjugate messages: refresh them from the rows, settle the graph, and repeat.

The plain iteration can overshoot, cycle or creep. So a step that lowers the bound is shortened, and a
slow run of steps is extrapolated by Anderson's method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.graph import HeldMessages, Holds, State

_MEMORY = 6
# Extrapolate once a pass leaves more than this share of the gain that the last one had.
_SLOW_PASS = 0.05
# Quadrature makes the bound slightly rough, so a step that nears the fixed point may lower it this much.
_ROUGHNESS = 0.1
# Held messages only describe the rows nearby, so the variances' centres move about this far in a pass.
_REACH = 1.0


@dataclass(frozen=True)
class _Move:
    """The messages and centres that a share of a pass leads to, and the whole pass's shift in posteriors."""

    held: Holds
    centres: Array
    shift: Array


@dataclass(frozen=True)
class _Pass:
    """One pass over the rows: the state before it, the true bound there, and where its messages lead."""

    ascent: CoordinateAscent
    before: State
    fresh: State
    after: State | None

    @property
    def gain(self) -> float:
        """A fall can only be rounding error, and is no sign of convergence."""
        return np.inf if self.after is None else abs(self.after.bound - self.fresh.bound)

    def move(self, share: float) -> _Move:
        (centres, shift), shares = self._changes, np.array([1 - share, share])
        return _Move(_blend([self.before.held, self.fresh.held], shares), shares @ centres, shift)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        before, after = self.before.q, (self.after or self.before).q
        shift = np.concatenate([after[node].shift_from(before[node]) for node in self.ascent.free])
        return np.array([self.ascent.centres(before), self.ascent.centres(after)]), shift

    def improves_on(self, other: "_Pass") -> bool:
        rise = self.fresh.bound - other.fresh.bound + other.fresh.rounding
        return rise >= 0 or (rise > -_ROUGHNESS and self.gain < other.gain)


class DampedFixedPoint:
    """Gives up after `most_passes`, or when steps must be shorter than `least_share` of a whole one."""

    def __init__(self, ascent: CoordinateAscent, most_passes: int, least_share: float = 1e-7) -> None:
        self.ascent, self.most_passes, self.least_share = ascent, most_passes, least_share
        self.passes = 0  # over all runs
        # Then a pass is worth many solves, and its messages hardly depend on the variances.
        self._rows_dominate = ascent.graph.pass_work > 50 * ascent.graph.solve_work

    def run(
        self, start: State, tolerance: float, swept: Callable[[float], None] = lambda _: None
    ) -> tuple[State, float]:
        """From a relaxed state: the last one, and what the bound could still gain.

        Raises `LinAlgError` if it cannot start.
        """
        last = self._pass(start, tolerance, np.inf)
        del start  # A large model's states are most of its memory, so none is kept longer than it must be.
        if not np.isfinite(last.fresh.bound):
            raise LinAlgError("the bound is not finite")
        swept(last.fresh.bound)
        history: list[_Move] = []  # all of the same share
        share, failures = 1.0, 0
        for _ in range(self.most_passes):
            if last.after is not None and last.gain < tolerance + 10 * last.fresh.rounding:
                return last.after, min(last.gain, tolerance)
            step = self._step(last, history, share, tolerance)
            if step is not None and step.improves_on(last):
                # Extrapolation presumes a linear iteration, whose gain falls and is about realised.
                rise = step.fresh.bound - last.fresh.bound
                linear = step.gain < last.gain < np.inf and (not history or rise > share * last.gain / 4)
                slow = linear and step.gain > _SLOW_PASS * last.gain
                if not history and rise > 0.9 * share * last.gain:
                    share = min(2 * share, 1.0)
                history = [*history, last.move(share)][1 - _MEMORY :] if slow else []
                last, failures = step, 0
                swept(last.fresh.bound)
                continue
            failures += 1
            if step is not None and step.gain < 10 * last.gain and failures == 1:
                history = [*history, step.move(share)][1 - _MEMORY :]  # a near miss shows what overshoots
            else:
                history, share = [], share / (2 if history else 3)
            del step
            if share < self.least_share:
                break
        return State(last.before.q, last.before.held, last.fresh.bound), last.gain

    def _step(self, last: _Pass, history: Sequence[_Move], share: float, tolerance: float) -> _Pass | None:
        try:
            if share == 1 and not history:
                return None if last.after is None else self._pass(last.after, tolerance, last.gain)
            held, centres = _extrapolate([*history, last.move(share)])
            state = self.ascent.relax(self.ascent.moved(last.before.q, centres), held)
            return self._pass(state, tolerance, last.gain)
        except (LinAlgError, OverflowError):
            return None

    def _pass(self, state: State, tolerance: float, earlier_gain: float) -> _Pass:
        self.passes += 1
        fresh = self.ascent.graph.refresh(state)
        try:
            if self._rows_dominate:
                after = self.ascent.maximise(fresh.q, fresh.held, min(tolerance / 10, 1e-5), reach=4 * _REACH)
            else:
                inner = max(tolerance / 10, min(earlier_gain / 1000, 1e-3))
                after = self.ascent.maximise(fresh.q, fresh.held, inner, reach=_REACH)
        except LinAlgError:
            after = None
        return _Pass(self.ascent, state, fresh, after)


def _extrapolate(moves: Sequence[_Move]) -> tuple[Holds, Array]:
    shares = _cancelling_shares([move.shift for move in moves])
    return _blend([move.held for move in moves], shares), shares @ np.array([move.centres for move in moves])


def _cancelling_shares(shifts: Sequence[Array]) -> Array:
    """The shares, summing to one, whose blend of the shifts is shortest."""
    if len(shifts) == 1:
        return np.ones(1)
    overlaps = np.array([[a @ b for b in shifts] for a in shifts])
    shares = np.linalg.solve(overlaps + 1e-6 * np.diag(overlaps.diagonal()), np.ones(len(shifts)))
    return shares / shares.sum()


def _blend(holds: Sequence[Holds], shares: Array) -> Holds:
    pairs = [(each, float(share)) for each, share in zip(holds, shares, strict=True) if share]
    if len(pairs) == 1:
        return pairs[0][0]
    return {
        fragment: HeldMessages(
            {
                node: reduce(add, (each[fragment].messages[node] * share for each, share in pairs))
                for node in held.nodes
            },
            sum(each[fragment].constant * share for each, share in pairs),
        )
        for fragment, held in holds[0].items()
    }
